import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { loadSettings, resolveSettings } from '../../dist/config/settings.js';
import { scratch, startProxy } from '../kit/index.js';

const resolve = (config) => resolveSettings({ routes: [{ respond: {} }], ...config }, '.', {});
const withRoutes = (...routes) => resolve({ routes: routes.map((route) => ({ proxy: 'http://app', ...route })) });

test("defaults apply to every route, a route's own key replaces one, and false removes it", async (t) => {
  const proxy = await startProxy(t, {
    defaults: { responseHeaders: { set: { a: 'default', b: 'default' } }, allow: '10.0.0.1' },
    routes: [
      { path: '/all', respond: {} },
      { path: '/own', responseHeaders: { set: { a: 'own' } }, allow: '127.0.0.1', respond: {} },
      { path: '/none', responseHeaders: false, allow: false, respond: {} },
    ],
  });
  const get = (path) => proxy.request(path).then(({ status, headers }) => [status, headers.a, headers.b]);
  assert.deepEqual(await get('/all'), [403, 'default', 'default']);
  assert.deepEqual(await get('/own'), [200, 'own', undefined]);
  assert.deepEqual(await get('/none'), [200, undefined, undefined]);
});

test('a default is resolved once, and its problem is reported once, at its own line', (t) => {
  const routes = ['/a', '/b'].map((path) => ({ path, respond: {} }));
  const [a, b] = resolve({ defaults: { mcp: true }, routes }).routes;
  assert.ok(a.mcp && a.mcp === b.mcp);
  const cases = [
    ['mirror: nowhere', /^\S+:2:11: defaults.mirror: expected an http[^\n]*$/],
    ['rateLimit: { rate: 1, key: "{{auth.user}}" }', /^\S+c.yaml:2:14: defaults.rateLimit: .*needs "basicAuth"[^\n]*$/],
    ['proxy: http://app', /^\S+:2:3: defaults.proxy: unknown key[^\n]*$/],
  ];
  for (const [line, message] of cases) {
    const text = `defaults:\n  ${line}\ninclude: more.json\nroutes: [{ respond: {} }]`;
    const directory = scratch(t, { 'c.yaml': text, 'more.json': JSON.stringify({ routes }) });
    assert.throws(() => loadSettings(join(directory, 'c.yaml'), {}), { message });
  }
});

test('a route that others hide is refused, with match and priority taken into account', () => {
  const match = { headers: { a: '1', b: '2' } };
  const exact = { exact: true };
  const hidden = [
    [{ match }, { match: { headers: { B: '2', a: '1' } } }, /routes\[1\]: never matches: routes\[0\] has the same/],
    [{}, { match: {} }, /routes\[1\]: never matches/],
    [{}, { priority: 1 }, /routes\[0\]: never matches: routes\[1\] has a higher priority/],
    [{ path: '/:a', priority: 1 }, { path: '/a/b', methods: 'GET', match }, /routes\[1\]: never matches/],
    [{ match, priority: 1 }, { path: '/a', match }, /routes\[1\]: never matches/],
    [{ path: '/a' }, { path: '/a/', internal: true }, /routes\[1\]: never matches/],
  ];
  for (const [a, b, message] of hidden) assert.throws(() => withRoutes(a, b), { message });
  const reachable = [
    [{}, { match }],
    [{ match, priority: 1 }, {}],
    [{ path: '/a', priority: 1 }, { path: '/:a' }],
    [{ methods: 'GET', priority: 1 }, { path: '/a' }],
    [{ priority: 1 }, { host: 'a.test' }],
    [
      { path: '/a', match: exact },
      { path: '/a/', match: exact },
    ],
    [
      { path: '/a', match: exact, priority: 1 },
      { path: '/a/b', match: exact },
    ],
  ];
  for (const pair of reachable) assert.deepEqual(withRoutes(...pair).warnings, []);
});

test('a mistake in a match is named', () => {
  const listen = [':1', ':2'].map((address) => ({ address, name: 'public' }));
  const routes = [{ match: { listener: 'pubic' }, respond: {} }];
  assert.throws(() => resolve({ listen }), /listen\[1\].name: listen\[0\] has the same name/);
  assert.throws(() => resolve({ listen: listen[0], routes }), /match.listener: no listener .* did you mean "public"/);
  assert.throws(() => withRoutes({ match: { path: 'a(?=b)' } }), /match.path: .*no look-around/);
  assert.throws(() => withRoutes({ path: '^/api/.*' }), /a regular expression goes in "match"/);
});

test('what would silently never work, or would open a guard, gets a warning', () => {
  const warnings = (...routes) => withRoutes(...routes).warnings.join('\n');
  for (const path of ['/api/[0-9]+', '/a|/b', '/a\\.php', '/a$', '/a/.+']) {
    assert.match(warnings({ path }), /^routes\[0\].path: .*match\.path$/);
  }
  for (const path of ['/$metadata', '/Items(1)', '/c++']) assert.equal(warnings({ path }), '');
  assert.match(warnings({ proxy: undefined, respond: { location: '/new/$1' } }), /respond.location: .*match\.path/);
  assert.match(warnings({ match: { path: '^/a' }, stripPrefix: true }), /stripPrefix: /);
  const beside = (path) => warnings({ priority: 1, match: { path } }, { path: '/admin', allow: [] });
  for (const path of ['[.]php$', '[^/]+[.]php$']) assert.match(beside(path), /"allow" can be avoided/);
  assert.equal(beside('^/blog/.*[.]php$'), '');
  const canary = { priority: 1, match: { headers: { 'x-canary': '1' } } };
  assert.match(warnings(canary, { path: '/admin', allow: [] }), /^routes\[1\]: "allow" can be avoided: routes\[0\]/);
  assert.equal(warnings({ ...canary, allow: [] }, { path: '/admin', allow: [] }), '');
});

test('the obvious short forms mean the same as the long ones', () => {
  const forms = (wrap, admin) => ({
    admin,
    trustedProxies: wrap('10.0.0.1'),
    routes: [
      {
        methods: wrap('GET'),
        rateLimit: wrap({ rate: 10 }),
        rewrite: wrap({ match: 'a', to: '/b' }),
        block: wrap('10.0.0.2'),
        cors: { origins: wrap('*') },
        respond: {},
      },
    ],
  });
  const long = resolve(forms((one) => [one], { listen: '127.0.0.1:9999' }));
  assert.deepEqual(resolve(forms((one) => one, '127.0.0.1:9999')), long);
});

test('another form of a word is suggested', () => {
  assert.throws(() => resolve({ trace: { sampling: 1 } }), /did you mean "sampled"\?$/);
});

test('a polling interval from the environment cannot overflow its timer', () => {
  const env = { OTEL_TRACES_SAMPLER: 'jaeger_remote', OTEL_TRACES_SAMPLER_ARG: 'pollingIntervalMs=9999999999' };
  assert.equal(resolveSettings({ routes: [{ respond: {} }] }, '.', env).trace.sampled.interval, 2 ** 31 - 1);
});
