import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { explanation } from '../../dist/cli/explain/index.js';
import { resolveSettings } from '../../dist/config/settings.js';
import { atEnd, backend, ROOT, runCommand, scratch, startProxy } from '../kit/index.js';

const TRACE_ID = '4bf92f3577b34da6a3ce929d0e0e4736';
const CALLER = `traceparent: 00-${TRACE_ID}-00f067aa0ba902b7-01`;
const proxy = 'http://app';

/** The lines of each section, by its title. */
async function explain(config, url, question = {}) {
  const asked = { method: 'GET', url, headers: [], client: '127.0.0.1', ...question };
  return Object.fromEntries(await explanation(resolveSettings(config, ROOT, {}), asked));
}

test("the manual's example prints what the manual shows", async (t) => {
  const page = readFileSync(join(ROOT, 'docs/command-line.md'), 'utf8');
  const [, config, command, sample] = /```yaml\n(.*?)```\s+```text\n\$ tracegate (.*?)\n(.*?)```/s.exec(page);
  const { status, stdout } = await runCommand(t, command.split(' '), { cwd: scratch(t, { 'edge.yaml': config }) });
  assert.equal(status, 0);
  assert.equal(stdout.replace(/(?<=^Headers.*\n)( .*\n)+/m, '          ...\n'), sample);
});

test('the route, target and status are those of a running proxy', async (t) => {
  const origin = await backend(t);
  const routes = [
    { name: 'any', proxy: origin.url },
    { name: 'api', path: '/api', stripPrefix: true, proxy: `${origin.url}/base` },
    { name: 'old', path: '/old', rewrite: [{ match: '^/old/(.*)', to: '/new?id=$1' }], proxy: origin.url },
    { name: 'beta', path: '/api', match: { cookies: { beta: true } }, proxy: origin.url },
    { name: 'closed', path: '/admin', allow: '10.0.0.0/8', proxy: origin.url },
    { name: 'hidden', path: '/files', internal: true, proxy: origin.url },
    { name: 'moved', path: '/moved', respond: { location: '/there' } },
  ];
  const running = await startProxy(t, { routes });
  const paths = ['/', '/api/a?b=1', '/old/a&b', '/admin', '/ADMIN', '/api/../admin', '/files/a', '/moved', '/a%00'];
  for (const [path, cookie] of [...paths.map((path) => [path, 'a=1']), ['/api/a', 'beta=1']]) {
    const { status, headers } = await running.request(path, { headers: { cookie } });
    const { Route, Backend, Answer } = await explain({ routes }, path, { headers: [`Cookie: ${cookie}`] });
    const { route } = (await running.api(`requests/${headers['x-request-id']}`)).request;
    if (route) assert.ok(Route[0].endsWith(`"${route}"`), `${path}: ${Route}`);
    if (status === 200) assert.equal(Backend[1], `GET ${origin.url}${origin.last.url}`);
    else assert.match((Answer ?? Backend)[0], new RegExp(`^(respond: )?${status} `), path);
  }
});

test('a body that is too large gets 413 whoever would have answered, as from a running proxy', async (t) => {
  const routes = [
    { path: '/small', respond: {} },
    { path: '/hidden', internal: true, bodySize: '1MiB', respond: {} },
  ];
  for (const redirectToHttps of [false, true]) {
    const config = { listen: { address: '127.0.0.1:0', redirectToHttps }, limits: { bodySize: '1KiB' }, routes };
    const running = await startProxy(t, config);
    for (const path of ['/small', '/hidden', '/none']) {
      const headers = { 'content-length': '2000' };
      const { status } = await running.request(path, { method: 'POST', headers, body: 'x'.repeat(2000) });
      const { Answer } = await explain(config, path, { method: 'POST', headers: ['Content-Length: 2000'] });
      assert.deepEqual([status, Answer[0].slice(0, 3)], [413, '413'], path);
    }
  }
});

test('upstreams that get no share of new clients are marked', async () => {
  const upstreams = ['http://a', { url: 'http://b', weight: 0 }, { url: 'http://c', backup: true }];
  const { Backend } = await explain({ routes: [{ proxy: { upstreams } }] }, '/');
  assert.deepEqual(Backend.slice(1), ['GET http://a/', 'GET http://b/ (weight 0)', 'GET http://c/ (backup)']);
});

test('each way to lose has its reason', async () => {
  const winner = { host: 'a.test', path: '/a/b', methods: 'GET', priority: 1, match: { scheme: 'http' } };
  for (const [change, reason] of [
    [{ host: '*.test' }, /more specific host$/],
    [{ path: '/a/b/c', priority: 0, match: undefined }, /higher priority \(1 over 0\)$/],
    [{ path: '/a' }, /longer path$/],
    [{ path: '/a/:id' }, /fixed segment/],
    [{ methods: undefined }, /names its methods$/],
    [{ match: undefined }, /has a match$/],
    [{ match: { clients: '127.0.0.1' } }, /comes earlier/],
    [{ match: { exact: true, scheme: 'http', query: { q: 'secret' } } }, /fails on: exact, query q$/],
    [{ methods: 'PUT' }, /only PUT$/],
    [{ path: '/b' }, /not under \/b$/],
    [{ host: 'b.test' }, /host is not a.test$/],
  ]) {
    const routes = [winner, { ...winner, ...change }].map((route) => ({ ...route, proxy }));
    const { Route, Lost } = await explain({ routes }, 'http://a.test/a/b/c');
    assert.match(Route[0], /^routes\[0\] a.test\/a\/b/);
    assert.match(Lost.join(), reason);
  }
});

test('every kind of backend is named, with its target', async () => {
  for (const [kind, settings, lines] of [
    ['proxy', 'unix:///run/app.sock', ['proxy', 'GET unix:///run/app.sock /a.php']],
    ['fastcgi', { backend: 'tcp://app:1', root: '.' }, ['fastcgi', 'GET tcp://app:1/a.php']],
    ['uwsgi', 'tcp://app:1', ['uwsgi', 'GET tcp://app:1/a.php']],
    ['scgi', 'tcp://app:1', ['scgi', 'GET tcp://app:1/a.php']],
    ['static', 'docs', [`static: /a.php under ${join(ROOT, 'docs')}`]],
    ['respond', { status: 410 }, ['respond: 410']],
  ])
    assert.deepEqual((await explain({ routes: [{ [kind]: settings }] }, '/a.php')).Backend, lines);
});

test('of thousands of routes, the nearest are shown and the rest counted', async () => {
  const routes = Array.from({ length: 2000 }, (_, index) => ({ path: `/r${index}`, respond: {} }));
  const { Route, Lost, Answer } = await explain({ routes }, '/none');
  assert.deepEqual([Route, Lost.length, Lost.at(-1)], [['none'], 16, 'and 1985 more: 1985 by path']);
  assert.match(Answer[0], /^404 no_route/);
  routes.push({ path: '/none', methods: 'PUT', respond: {} });
  assert.match((await explain({ routes }, '/none')).Lost[0], /^routes\[2000\]/);
});

test('the trace context is continued, restarted, started or passed through', async () => {
  const ask = (trace, ...headers) => explain({ trace, routes: [{ proxy }] }, '/', { headers, client: '192.0.2.1' });
  const continued = await ask({ inject: 'b3' }, CALLER);
  assert.match(continued.Trace.join('\n'), /^continues the caller's trace 4bf9.*\nsampled, as the caller decided/);
  assert.match(continued.Headers.at(-1), new RegExp(`^b3: ${TRACE_ID}-\\w{16}-1`));
  const restarted = await ask({ trust: '10.0.0.0/8' }, CALLER);
  assert.match(restarted.Trace.join('\n'), /not in trace.trust.*\nstarts a new trace, linked.*\nnot sampled/);
  assert.ok(!restarted.Headers.join().includes(TRACE_ID));
  assert.match((await ask({}, 'traceparent: junk')).Trace[0], /malformed/);
  assert.match((await ask({ generate: false })).Trace[0], /^no trace/);
  assert.ok((await ask(false, CALLER)).Headers.includes(CALLER));
});

test('the URL chooses the listener, which may answer by itself, and a bad question is refused', async () => {
  const listen = [':8443', ':8080'].map((address, i) => ({ address, name: `l${i}`, redirectToHttps: i === 1 }));
  const config = { listen, routes: [{ proxy }] };
  assert.deepEqual((await explain(config, 'http://a.test:8080/x')).Answer, ['308 to https://a.test/x']);
  assert.equal((await explain(config, 'http://a.test:8080/x', { listener: 'l0' })).Answer, undefined);
  for (const [url, question, message] of [
    ['a.test/x', {}, /expected a URL/],
    ['http://ann:pw@a.test/', {}, /^(?!.*pw)expected a URL/],
    ['/', { headers: ['no colon'] }, /-H needs a header/],
    ['/', { headers: ['a: b\r\nc: d'] }, /-H needs a header/],
    ['/', { client: 'me' }, /--client needs/],
    ['/', { listener: 'l2' }, /no listener is named "l2"/],
  ])
    await assert.rejects(explain(config, url, question), { message });
});

test('it connects to nothing, binds nothing, creates no file, imports no stage and prints no secret', async (t) => {
  let contacts = 0;
  const server = createServer((socket) => {
    contacts++;
    socket.destroy();
  }).listen(0, '127.0.0.1');
  const dns = createSocket('udp4', () => contacts++).bind(0, '127.0.0.1');
  await Promise.all([once(server, 'listening'), once(dns, 'listening')]);
  atEnd(t, () => [server.close(), dns.close()]);
  // Every address of the config is this taken one, so binding it would fail and connecting to it is counted.
  const taken = `127.0.0.1:${server.address().port}`;
  const url = `http://${taken}`;
  const config = {
    listen: { address: taken, tls: 'auto' },
    admin: taken,
    workers: 2,
    acme: { directory: url },
    dns: { servers: `127.0.0.1:${dns.address().port}` },
    redis: `redis://${taken}`,
    otlp: { endpoint: url, signals: ['traces', 'logs', 'metrics'] },
    trace: { sampled: { remote: url } },
    accessLog: [{ output: 'access.log' }],
    routes: [
      {
        host: 'a.test',
        forwardAuth: { url },
        rateLimit: { rate: 1 },
        use: ['./stage.js'],
        requestHeaders: { set: { 'x-api-key': 'hunter2' } },
        mirror: { url },
        tryFiles: '.',
        cache: true,
        buffer: {},
        proxy: { upstreams: [url, 'srv+http://_app._tcp.a.test'], healthCheck: { path: '/' }, accelRedirect: true },
      },
    ],
  };
  const cwd = scratch(t, { 'c.json': JSON.stringify(config), 'stage.js': 'process.exit(9)' });
  const args = ['explain', '-c', 'c.json', 'post', 'https://a.test/?token=hunter2', '-H', 'X-A: \u202e\x9b'];
  const { status, stdout, stderr } = await runCommand(t, args, { cwd });
  assert.equal(status, 0, stderr);
  assert.match(stdout, /rateLimit: not run here\s+forwardAuth.*\s+use .\/stage.js.*\s+headers: passes\s+mirror/);
  assert.match(stdout, /Layers +tryFiles\s+accelRedirect\s+cache\s+buffer\nBackend +proxy, to one of:\s+POST http/);
  assert.doesNotMatch(stdout, /hunter2|[\u202e\x9b]/);
  assert.deepEqual([contacts, readdirSync(cwd)], [0, ['c.json', 'stage.js']]);
});
