import assert from 'node:assert/strict';
import { truncateSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { loadSettings } from '../../dist/config/settings.js';
import { ConfigError } from '../../dist/index.js';
import { scratch } from '../kit/index.js';

const load = (t, name, content, env = {}) => loadSettings(join(scratch(t, { [name]: content }), name), env);

/** The lines of the error, each without the file's name. */
function problems(t, name, content, env) {
  try {
    load(t, name, content, env);
  } catch (error) {
    assert.ok(error instanceof ConfigError, error.stack);
    return error.message.split('\n').map((line) => line.slice(line.indexOf(name) + name.length + 1).trim());
  }
  assert.fail(`accepted: ${content.slice(0, 200)}`);
}

function assertLines(lines, patterns) {
  assert.equal(lines.length, patterns.length, lines.join('\n'));
  for (const [i, pattern] of patterns.entries()) assert.match(lines[i], pattern);
}

const CLEAN = {
  'c.json': '{\n  "service": { "name": "café" },\n  "routes": [{ "proxy": "http://app:3000" }]\n}\n',
  'c.yaml': 'service:\n  name: café\nroutes:\n  - proxy: http://app:3000\n',
};
const ROUTES = 'routes: [{ proxy: "http://app" }]\n';

test('a file loads the same however an editor saved it', (t) => {
  const expected = load(t, 'c.json', CLEAN['c.json']);
  assert.equal(expected.resource['service.name'], 'café');
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  for (const [name, text] of Object.entries(CLEAN)) {
    const marked = `\ufeff${text}`;
    const encodings = [marked, utf16(marked), utf16(marked).swap16(), utf16(text), utf16(text).swap16()];
    for (const saved of [...encodings, text.replaceAll('\n', '\r\n'), text.replaceAll('\n', '\r'), `${text}\x1a`]) {
      assert.deepEqual(load(t, name, saved), expected);
    }
    assert.deepEqual(load(t, 'no-extension', text), expected);
  }
  const commented = `// top\n${CLEAN['c.json'].replace('}]', ', }, ], /* end */')}`;
  assert.deepEqual(load(t, 'c.json', commented), expected);
  assert.deepEqual(load(t, 'c.yml', `---\n# top\n${CLEAN['c.yaml']}---\n`), expected);
});

test('only routes is required, and the rest has its documented default', (t) => {
  const { listen, admin, workers, shutdownTimeout, trace, log, accessLog, routes } = load(t, 'c.yaml', ROUTES);
  assert.deepEqual(listen[0].address, { host: '', port: 8080 });
  assert.deepEqual(admin.listen, { host: '127.0.0.1', port: 9464 });
  assert.deepEqual([admin.requests.size, admin.requests.maxAge], [1000, 86_400_000]);
  assert.deepEqual([workers, shutdownTimeout, log.level, log.format], [1, 25_000, 'info', 'json']);
  assert.deepEqual([trace.generate, trace.sampled, trace.untrusted, trace.stages], [true, false, 'restart', false]);
  assert.deepEqual([trace.extract, trace.inject, trace.response], [['w3c'], ['w3c'], []]);
  assert.deepEqual([accessLog[0].format, accessLog[0].output], ['json', 'stdout']);
  assert.deepEqual(routes[0].proxy.timeouts, { connect: 5000, headers: 60_000, idle: 300_000 });
});

test('every problem of a JSON file is reported at once, in order, with its place', (t) => {
  const text = `{
  "lisen": ":80",
  "shutdownTimeout": 30,
  "log": { "level": "wran", "format": "json", "format": "pretty" },
  "routes": [
    { "path": "api", "proxy": "{{env.BACKEND}}" },
    { "path": "/b" }
  ]
}`;
  assertLines(problems(t, 'c.json', text.replaceAll('\n', '\r\n')), [
    /^2:3: lisen: unknown key "lisen"; did you mean "listen"\?$/,
    /^3:22: shutdownTimeout: expected a duration with a unit .* got 30$/,
    /^4:21: log.level: expected one of .* did you mean "warn"\?$/,
    /^4:47: duplicate key "format"$/,
    /^6:15: routes\[0\].path: expected a path that starts with "\/"/,
    /^6:31: routes\[0\].proxy: the environment variable BACKEND is not set/,
    /^7:5: routes\[1\]: expected exactly one of "proxy", "fastcgi", "uwsgi", "scgi", "static" and "respond", got none$/,
  ]);
});

test('every problem of a YAML file is reported at once, with the likely fix', (t) => {
  const text = `listen: 8080
workers: many
service:
trace:
  inject: b4
routes:
  - proxy: \${BACKEND}
    strip_prefix: true
  - respond: { status: "201", body: "{{client.id}}" }
    methods: [GET.]
workers: many
`;
  assertLines(problems(t, 'c.yaml', text), [
    /^1:9: listen: expected an address.* put it in quotes$/,
    /^2:10: workers: expected a whole number from 1 to 256, or "auto", got "many"$/,
    /^3:9: service: .* give it a value or remove it$/,
    /^5:11: trace.inject: .* did you mean "b3"\?$/,
    /^7:12: routes\[0\].proxy: .* is written \{\{env.BACKEND\}\}$/,
    /^8:5: .* did you mean "stripPrefix"\?$/,
    /^9:24: .* write it without quotes$/,
    /^9:37: .* did you mean "client.ip"\?$/,
    /^10:15: .* expected a method/,
    /^11:1: duplicate key "workers"$/,
  ]);
});

test('a file that cannot be parsed gets one message that names the cause', (t) => {
  for (const [name, text, pattern] of [
    ['c.json', '{\n "a": 1\n "b": 2 }', /^3:2: invalid JSON: comma expected/],
    ['c.json', "{ 'routes': [] }", /^1:3: JSON needs straight double quotes/],
    ['c.json', '{ “routes”: [] }', /straight double quotes/],
    ['c.json', '# note\n{}', /starts with \/\//],
    ['c.json', '{ "a": "C:\\www" }', /backslash/],
    ['c.json', '{\n\u00a0"a": 1 }', /^2:1: a non-breaking/],
    ['c.json', '{ "routes": [', /the end of the file/],
    ['c.json', '// nothing yet\n', /the file is empty/],
    ['c.json', Buffer.from(CLEAN['c.json'], 'latin1'), /line 2 is neither UTF-8 nor UTF-16/],
    ['c.yaml', '', /the file is empty/],
    ['c.yaml', `listen:\u00a0":80"\n${ROUTES}`, /^1:8: a non-breaking/],
    ['c.yaml', `\`\`\`yaml\n${ROUTES}\`\`\`\n`, /^1:1: a Markdown code fence/],
    ['c.yaml', `\`\`\`yaml\n# The shop\n${ROUTES}\`\`\`\n`, /^1:1: a Markdown code fence/],
    ['c.yaml', 'routes:\n\t- proxy: x\n', /^2:1: .*Tabs/],
    ['c.yaml', 'routes:\n  - proxy: {{env.A}}\n', /^2:12: .*needs quotes/],
    ['c.yaml', 'routes:\n  - host: *.example.com\n', /^2:11: .*needs quotes/],
    ['c.yaml', `${ROUTES}---\n---\n${ROUTES}`, /^3:1: .*more than one YAML document/],
  ]) {
    assertLines(problems(t, name, text), [pattern]);
  }
});

test('a message is one short line, whatever the file holds, and repeats no secret', (t) => {
  const config = {
    'a\nb\x1b[31m': 1,
    ['k'.repeat(100_000)]: 1,
    admin: { token: 271828 },
    redis: 'rdis://user:hunter/2@cache',
    service: { name: 'two\nlines' },
    routes: [{ basicAuth: { users: { ann: 'hunter2' } }, respond: { body: '{{x\ny}}' } }],
  };
  const lines = problems(t, 'c.json', JSON.stringify(config));
  assert.equal(lines.length, 7);
  for (const line of lines) assert.doesNotMatch(line, /hunter|271828|\x1b|.{1100}/);
});

test('numbers and units must be finite', (t) => {
  const text = `limits: { connections: .inf, bodySize: ${'9'.repeat(400)}B }\ntrace: { sampled: .nan }\n${ROUTES}`;
  assertLines(problems(t, 'c.yaml', text), [/got Infinity/, /expected a size/, /got NaN/]);
});

test('a variable can stand for a string, a number or a flag, and is not itself expanded', (t) => {
  const text = `workers: "{{env.N}}"
admin: { token: "{{env.N}}", listen: "127.0.0.1:{{env.EMPTY:-9000}}" }
trace: { stages: "{{env.ON}}" }
service: { name: "{{env.BRACES}}" }
${ROUTES}`;
  const { workers, admin, trace, resource } = load(t, 'c.yaml', text, {
    N: '3',
    ON: 'true',
    EMPTY: '',
    BRACES: '{{env.N}}',
  });
  assert.deepEqual([workers, admin.token, admin.listen.port, trace.stages], [3, '3', 9000, true]);
  assert.equal(resource['service.name'], '{{env.N}}');
});

test('relative paths start at the config file', (t) => {
  const directory = scratch(t, { 'etc/c.yaml': 'routes: [{ static: ../www }]', 'www/index.html': '' });
  assert.equal(loadSettings(join(directory, 'etc/c.yaml'), {}).routes[0].static.root, join(directory, 'www'));
});

test('YAML anchors and merge keys share settings between routes', (t) => {
  const text = `routes:
  - { path: /a, proxy: &pool { upstreams: ["http://a"], retries: 3 } }
  - { path: /b, proxy: *pool }
  - { path: /c, proxy: { <<: *pool, upstreams: ["http://c"] } }
`;
  const pools = load(t, 'c.yaml', text).routes.map(({ proxy }) => `${proxy.upstreams[0].host} ${proxy.retries}`);
  assert.deepEqual(pools, ['a 3', 'a 3', 'c 3']);
});

test('absurdly large or deep files and alias bombs are refused', (t) => {
  const bomb = (seed, wrap) =>
    Array.from({ length: 20 }, (_, i) => `a${i}: &a${i} ${i ? wrap(Array(9).fill(`*a${i - 1}`)) : seed}`).join('\n');
  for (const [name, text, pattern] of [
    ['c.json', '['.repeat(1e6), /64 levels/],
    ['c.json', `[${'1,'.repeat(1e6)}]`, /250,000 values/],
    ['c.yaml', '['.repeat(1e5), /64 levels/],
    ['c.yaml', '{a: '.repeat(1e5), /64 levels/],
    ['c.yaml', '- '.repeat(1e5), /64 levels/],
    ['c.yaml', 'a: &a [*a]', /64 levels/],
    ['c.yaml', 'a: 1\n'.repeat(3e5), /too large for YAML/],
    ['c.yaml', '\n'.repeat(4e5), /too large for YAML/],
    ['c.yaml', bomb('[]', (aliases) => `[${aliases}]`), /aliases expanded/],
    ['c.yaml', bomb('{ x: 1 }', (aliases) => `{ <<: [${aliases}] }`), /aliases expanded/],
    ['c.yaml', bomb('x'.repeat(1e5), (aliases) => `[${aliases}]`), /aliases expanded/],
  ]) {
    assertLines(problems(t, name, text), [pattern]);
  }
  const huge = join(scratch(t, { 'c.json': '' }), 'c.json');
  truncateSync(huge, 17 * 2 ** 20);
  assert.throws(() => loadSettings(huge, {}), /larger than 16 MiB/);
  const many = problems(t, 'c.json', JSON.stringify({ routes: Array(1000).fill(1) }));
  assert.equal(many.length, 201);
});
