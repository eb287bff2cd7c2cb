import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { symlinkSync, truncateSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { http2Client, readAll, runProxy, startProxy, startRequest } from '../kit/index.js';
import { BOTH_VERSIONS, hashOf, login } from '../kit/stages.js';

const LARGE = randomBytes(1_000_000);
const files = {
  'secret.txt': 'secret',
  'public-old/secret.txt': 'secret',
  'public/.env': 'secret',
  'public/.git/config': 'secret',
  'public/.well-known/security.txt': 'contact',
  'public/index.html': 'home',
  'public/docs/index.html': 'docs',
  'public/bare/é 100%.txt': 'odd',
  'public/digits.txt': '0123456789',
  'public/empty.txt': '',
  'public/large.bin': LARGE,
  'public/app.css': 'plain',
  'public/app.css.gz': 'as gzip',
  'public/app.css.br': 'as brotli',
};

const serve = (t, route = {}) =>
  startProxy(t, { listen: BOTH_VERSIONS, routes: [{ static: 'public', ...route }] }, { files });

test('files and index pages are served and counted, over HTTP/1.1 and HTTP/2', async (t) => {
  const routes = [{ path: '/site', static: { root: 'public', maxAge: '1h' } }];
  const proxy = await runProxy(t, { listen: BOTH_VERSIONS, routes }, { files });
  const { send } = http2Client(t, proxy.url);
  for (const get of [proxy.request, (path) => send({ ':path': path })]) {
    const { text, headers } = await get('/site/');
    assert.deepEqual(
      [text, headers['content-type'], headers['cache-control']],
      ['home', 'text/html; charset=utf-8', 'max-age=3600'],
    );
    assert.equal((await get('/site/bare/%C3%A9%20100%25.txt')).text, 'odd');
    assert.equal((await get('/site/empty.txt')).headers['content-length'], '0');
    assert.ok((await get('/site/large.bin')).bytes.equals(LARGE));
    assert.equal((await get('/site')).headers.location, '/site/');
    assert.equal((await get('//site/docs?a=1')).headers.location, '/site/docs/?a=1');
    for (const path of ['bare/', 'none', 'digits.txt/', 'x'.repeat(5000)])
      assert.equal((await get(`/site/${path}`)).status, 404);
  }
  const head = await proxy.request('/site/digits.txt', { method: 'HEAD', headers: { range: 'bytes=0-1' } });
  assert.deepEqual([head.status, head.headers['content-length']], [200, '10']);
  const post = await proxy.request('/site/', { body: 'x' });
  assert.deepEqual([post.status, post.headers.allow], [405, 'GET, HEAD']);
  assert.equal(await proxy.metric('tracegate_static_files_total', { http_route: '/site' }), 8);
  assert.equal(await proxy.metric('tracegate_static_bytes_total'), 2 * (LARGE.length + 7));
});

test('a file whose whole name is that of an extension has no type', async (t) => {
  const names = ['html', 'svg', 'js', 'LICENSE'];
  const files = Object.fromEntries(names.map((name) => [`public/${name}`, '<script></script>']));
  const proxy = await startProxy(t, { routes: [{ static: 'public' }] }, { files });
  for (const name of names)
    assert.equal((await proxy.request(`/${name}`)).headers['content-type'], 'application/octet-stream', name);
});

test('conditions and ranges are answered as RFC 9110 asks', async (t) => {
  const proxy = await serve(t);
  const { etag, 'last-modified': date } = (await proxy.request('/digits.txt')).headers;
  const [past, future] = [new Date(0).toUTCString(), new Date(4e12).toUTCString()];
  const all = '0123456789';
  for (const [headers, ...expected] of [
    [{ 'if-none-match': `"x", ${etag}`, 'cache-control': 'no-cache' }, 304, ''],
    [{ 'if-none-match': '"x"', 'if-modified-since': date }, 200, all],
    [{ 'if-modified-since': date }, 304, ''],
    [{ 'if-modified-since': '9999' }, 200, all],
    [{ 'if-unmodified-since': '0' }, 200, all],
    [{ 'if-match': '"x"' }, 412, ''],
    [{ 'if-unmodified-since': past }, 412, ''],
    [{ 'if-match': '*', 'if-unmodified-since': past }, 200, all],
    [{ range: 'bytes=2-4' }, 206, '234', 'bytes 2-4/10'],
    [{ range: 'bytes=8-99' }, 206, '89', 'bytes 8-9/10'],
    [{ range: 'bytes=-3' }, 206, '789', 'bytes 7-9/10'],
    [{ range: 'bytes=-99' }, 206, all, 'bytes 0-9/10'],
    [{ range: 'bytes=10-' }, 416, '', 'bytes */10'],
    [{ range: 'bytes=0-1,4-5' }, 200, all],
    [{ range: 'bytes=5-1' }, 200, all],
    [{ range: 'bytes=x' }, 200, all],
    [{ range: 'bytes=9-', 'if-range': date }, 206, '9', 'bytes 9-9/10'],
    [{ range: 'bytes=9-', 'if-range': etag }, 206, '9', 'bytes 9-9/10'],
    [{ range: 'bytes=9-', 'if-range': future }, 200, all],
    [{ range: 'bytes=9-', 'if-range': '"x"' }, 200, all],
  ]) {
    const { status, text, headers: got } = await proxy.request('/digits.txt', { headers });
    assert.deepEqual([status, text].concat(got['content-range'] ?? []), expected, JSON.stringify(headers));
  }
});

test('a precompressed file goes to the clients that accept it', async (t) => {
  const proxy = await serve(t);
  for (const [accepted, ...expected] of [
    ['gzip, zstd, br', 'as brotli', 'br'],
    ['gzip, br;q=0.5', 'as gzip', 'gzip'],
    ['*, br;q=0', 'as gzip', 'gzip'],
    ['zstd', 'plain', undefined],
    ['', 'plain', undefined],
  ]) {
    const { text, headers } = await proxy.request('/app.css', { headers: { 'accept-encoding': accepted } });
    assert.deepEqual([text, headers['content-encoding']], expected);
    assert.deepEqual([headers['content-type'], headers.vary], ['text/css; charset=utf-8', 'Accept-Encoding']);
  }
});

test('nothing outside the root and no dotfile is served, by any spelling or link', async (t) => {
  const proxy = await serve(t);
  const links = { out: '../secret.txt', up: '..', old: '../public-old', env: '.env', loop: 'loop', in: 'digits.txt' };
  for (const [name, target] of Object.entries({ ...links, 'digits.txt.gz': '../secret.txt' })) {
    symlinkSync(target, join(proxy.directory, 'public', name));
  }
  const climbing = ['/../secret.txt', '/%2e%2e/secret.txt', '/..%2fsecret.txt', '/..\\secret.txt', '/digits.txt%00'];
  for (const path of climbing) assert.equal((await proxy.request(path)).status, 400, path);
  const hidden = ['/.env', '/%2eenv', '/.git/config', '/.git%2fconfig', '/env'];
  for (const path of [...hidden, '/out', '/up/secret.txt', '/old/secret.txt', '/loop']) {
    assert.equal((await proxy.request(path)).status, 404, path);
  }
  for (const path of ['/in', '/digits.txt']) {
    assert.equal((await proxy.request(path, { headers: { 'accept-encoding': 'gzip' } })).text, '0123456789');
  }
  assert.equal((await proxy.request('/.well-known/security.txt')).text, 'contact');
});

test('a root that is a link may be swapped, and a Kubernetes volume is served', async (t) => {
  const volume = { 'v1/a.txt': 'one', 'v2/..2026_01_31/a.txt': 'two' };
  const proxy = await startProxy(t, { routes: [{ respond: {} }] }, { files: volume });
  const at = (name) => join(proxy.directory, name);
  symlinkSync('..2026_01_31/a.txt', at('v2/a.txt'));
  symlinkSync('v1', at('current'));
  await proxy.reload({ routes: [{ static: 'current' }] });
  assert.equal((await proxy.request('/a.txt')).text, 'one');
  unlinkSync(at('current'));
  symlinkSync('v2', at('current'));
  assert.equal((await proxy.request('/a.txt')).text, 'two');
});

test('a file behind a password is kept out of shared caches', async (t) => {
  const proxy = await serve(t, { basicAuth: { users: { ann: hashOf('pw') } } });
  const { headers } = await proxy.request('/', { headers: login('ann', 'pw') });
  assert.equal(headers['cache-control'], 'private, max-age=0');
});

test('a rewrite can send unknown paths to one page', async (t) => {
  const proxy = await serve(t, { rewrite: [{ match: '^[^.]*$', to: '/index.html' }] });
  assert.equal((await proxy.request('/orders/7')).text, 'home');
  assert.equal((await proxy.request('/app.css')).text, 'plain');
});

test('a file that shrinks while it is sent breaks the response off', async (t) => {
  const proxy = await serve(t);
  const file = join(proxy.directory, 'public/large.bin');
  truncateSync(file, 2 ** 30);
  const [response] = await once(startRequest(proxy.url, '/large.bin').end(), 'response');
  truncateSync(file, 0);
  await assert.rejects(readAll(response));
  assert.equal((await proxy.logs(1))[0].error, 'proxy_internal_error');
});

test('a head that HTTP/2 cannot carry costs one request, not the process', async (t) => {
  const proxy = await serve(t, { responseHeaders: { add: { etag: '"second"' } } });
  await http2Client(t, proxy.url).send({ ':path': '/digits.txt' });
  assert.equal((await proxy.request('/digits.txt')).status, 200);
});
