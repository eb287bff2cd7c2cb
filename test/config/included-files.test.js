import assert from 'node:assert/strict';
import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { absolutePattern, expandGlob } from '../../dist/config/glob.js';
import { Invalid } from '../../dist/config/problems.js';
import { loadSettings, resolveSettings } from '../../dist/config/settings.js';
import { PROPERTY_RUNS, runProxy, scratch, startProxy, until } from '../kit/index.js';

const answers = (path, body = path) => JSON.stringify({ routes: [{ path, respond: { body } }] });

/** The lines of the error for `main.yaml`, without the directory. */
function problems(t, files) {
  const directory = scratch(t, files);
  try {
    loadSettings(join(directory, 'main.yaml'), {});
  } catch (error) {
    return error.message.replaceAll(`${directory}/`, '').split('\n');
  }
  assert.fail('accepted');
}

test('patterns find files as a shell does, in the order of their character codes', (t) => {
  const names = [
    '9.yaml',
    '10.yaml',
    'B.yml',
    'a.json',
    '.hidden.yaml',
    'a.yaml~',
    'x/y/c.yaml',
    'd.yaml/e',
    '.git/f.yaml',
  ];
  const directory = join(scratch(t, Object.fromEntries(names.map((name) => [`[a]{b,c}*/${name}`, '']))), '[a]{b,c}*');
  symlinkSync(directory, join(directory, 'x/loop'));
  const find = (pattern) => expandGlob(absolutePattern(pattern, directory)).map((file) => relative(directory, file));
  assert.deepEqual(find('*.{yaml,yml}'), ['10.yaml', '9.yaml', 'B.yml']);
  assert.deepEqual(find('**/*.yaml'), ['10.yaml', '9.yaml', 'x/y/c.yaml']);
  assert.deepEqual(find('./[!0-9].????'), ['a.json']);
  assert.deepEqual(find('*/y/c.yaml'), ['x/y/c.yaml']);
  assert.deepEqual(find('x/**'), ['x/y/c.yaml']);
  const pieces = fc.array(fc.constantFrom(...'* ** ? [ ] { } , ! - ^ \\ ( $ a x/ z-a é'.split(' ')), { maxLength: 8 });
  const findsOrExplains = (parts) => {
    try {
      for (const name of find(parts.join(''))) assert.doesNotMatch(name, /^\./);
    } catch (error) {
      if (!(error instanceof Invalid)) throw error;
    }
  };
  fc.assert(fc.property(pieces, findsOrExplains), PROPERTY_RUNS);
});

test("included routes follow the main file's, pattern by pattern, and each file counts once", (t) => {
  const directory = scratch(t, {
    'main.yaml': 'include: [z.json, "*.{json,yaml}", "none*"]\nroutes: [{ path: /main, respond: {} }]',
    'z.json': answers('/z'),
    'b.yaml': Buffer.from('\ufeffroutes:\r\n  - { path: "/{{env.B}}", respond: {} }', 'utf16le'),
    'a.json': answers('/a'),
    'off.yaml': '# routes: []\n',
  });
  const { routes, warnings } = loadSettings(join(directory, 'main.yaml'), { B: 'b' });
  assert.deepEqual(
    routes.map(({ path }) => path),
    ['/main', '/z', '/a', '/b'],
  );
  assert.match(warnings.join(), /main.yaml:1:36: include\[2\]: no file matches the pattern$/);
});

test('through createProxy, included routes get the defaults, and their paths start at their own file', async (t) => {
  const files = { 'sites/a/routes.yaml': 'routes: [{ static: ./public }]', 'sites/a/public/index.html': 'a' };
  const config = { include: 'sites/*/routes.yaml', defaults: { responseHeaders: { set: { b: 'c' } } } };
  const proxy = await startProxy(t, config, { files });
  const { text, headers } = await proxy.request('/');
  assert.deepEqual([text, headers.b], ['a', 'c']);
  writeFileSync(join(proxy.directory, 'sites/a/routes.yaml'), 'routes:\n  - {}');
  const error = await proxy.reload(config).catch((reason) => reason);
  assert.deepEqual([error.problems[0].file, error.problems[0].line], [join(proxy.directory, 'sites/a/routes.yaml'), 2]);
});

test('every problem is reported at once, in its own file and line', (t) => {
  const lines = problems(t, {
    'main.yaml': 'workers: 0\ninclude: [d/*, absent.yaml, nowhere/*, d]\nroutes:\n  - { path: /a, respond: {} }',
    'd/1.yaml': 'include: x\nroutes:\n  - { path: /b, respond: {} }\n  - { path: /a, respond: {} }\n  - { proxy: 1x }',
    'd/2.json': `\n${answers('/b')}`,
    'd/3.json': '{ "routes": [',
    'd/4.yaml': '- respond: {}',
  });
  const expected = [
    /^main.yaml:1:10: workers: /,
    /^main.yaml:2:16: include\[1\]: cannot read absent.yaml: no such file/,
    /^main.yaml:2:29: include\[2\]: cannot read the directory nowhere: no such file/,
    /^main.yaml:2:40: include\[3\]: cannot read d: it is a directory/,
    /^d\/1.yaml:1:1: include: an included file holds only "routes"$/,
    /^d\/1.yaml:4:5: routes\[1\]: never matches: routes\[0\] of main.yaml:4 has the same/,
    /^d\/1.yaml:5:14: routes\[2\].proxy: expected/,
    /^d\/2.json:2:12: routes\[0\]: never matches: routes\[0\] of d\/1.yaml:3 has/,
    /^d\/3.json:1:14: invalid JSON/,
    /^d\/4.yaml:1:1: expected an object with "routes", got a list$/,
  ];
  assert.equal(lines.length, expected.length, lines.join('\n'));
  for (const [i, pattern] of expected.entries()) assert.match(lines[i], pattern);
});

test('keep.whole with no receiver is reported in the file of its route', (t) => {
  const lines = problems(t, {
    'main.yaml': 'include: a.yaml\nroutes: [{ respond: {} }]',
    'a.yaml': 'routes:\n  - path: /a\n    respond: {}\n    trace: { keep: { whole: true } }',
  });
  assert.match(lines.join('\n'), /^a.yaml:4:29: routes\[0\].trace.keep.whole: it needs "receiver"[^\n]*$/);
});

test('a route that names an unknown listener is told the names that there are', (t) => {
  const lines = problems(t, {
    'main.yaml': 'include: a.yaml\nlisten: { name: outside, address: ":80" }',
    'a.yaml': 'routes: [{ match: { listener: public }, respond: {} }]',
  });
  assert.match(lines.join(), /^a.yaml:1:31: .*no listener is named "public"; expected one of "outside"$/);
});

test('a config needs a route from somewhere', (t) => {
  assert.throws(() => resolveSettings({}, '.', {}), /missing "routes"/);
  assert.throws(() => resolveSettings({ routes: [] }, '.', {}), /routes: expected a list of one or more/);
  assert.match(problems(t, { 'main.yaml': 'include: "*.json"' }).join(), /^main.yaml:1:10: include: no route is given/);
});

test('included files are bounded in number and in size', (t) => {
  const many = (count, text) => ({
    'main.yaml': 'include: "*.json"',
    ...Object.fromEntries(Array.from({ length: count }, (_, i) => [`${i}.json`, text])),
  });
  assert.match(problems(t, many(1001, '{}')).join(), /include: more than 1,000 files/);
  assert.match(problems(t, many(2, `{}${' '.repeat(2 ** 23)}`)).join(), /larger than 16 MiB in all/);
});

test('--watch follows included files that are edited, added, mended and deleted', async (t) => {
  const options = { files: { 'd/a.json': answers('/a') }, args: ['--watch'] };
  const proxy = await runProxy(t, { include: 'd/*.json' }, options);
  const write = (name, text) => writeFileSync(join(proxy.directory, 'd', name), text);
  write('a.json', answers('/a', 'edited'));
  await until(async () => (await proxy.request('/a')).text === 'edited');
  write('b.json', '{');
  await until(() => proxy.ownLog().some(({ problems }) => /b\.json:1:2/.test(problems)));
  write('b.json', answers('/b'));
  await until(async () => (await proxy.request('/b')).status === 200);
  rmSync(join(proxy.directory, 'd/a.json'));
  await until(async () => (await proxy.request('/a')).status === 404);
});
