// Recipes against stand-ins, which need only Node. The tests against real servers are in test/interop.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gunzipSync } from 'node:zlib';
import { backend, echoSocket, openSocket, ROOT, readAll, scratch, signal, startRequest, until } from '../kit/index.js';
import { cookiesOf, DOMAIN, runRecipe } from '../kit/recipes.js';

const PAGE = { headers: { accept: 'text/html' } };
const SCRIPT = 'console.log("a line of the bundle");\n'.repeat(100);

test('the manual lists every recipe', () => {
  const manual = readFileSync(join(ROOT, 'docs/recipes.md'), 'utf8');
  const listed = new Set([...manual.matchAll(/\(\.\.\/recipes\/(.+?)\)/g)].map(([, name]) => name));
  assert.deepEqual([...listed].sort(), readdirSync(join(ROOT, 'recipes')).sort());
});

test('a single-page app loads from any link, keeps its assets cached, and reaches its API', async (t) => {
  const api = await echoSocket(t, { handler: (_, response) => response.writeHead(404).end('no such user') });
  const APP_ROOT = scratch(t, { 'index.html': 'the app', 'assets/main-1a2b.js': SCRIPT, '.env': 'secret' });
  const proxy = await runRecipe(t, 'spa', { APP_ROOT, API_URL: api.url });

  for (const path of ['/', '/users/jane.doe', '/apiary']) {
    const { status, text, headers } = await proxy.request(path, PAGE);
    assert.deepEqual([status, text, headers['cache-control']], [200, 'the app', 'no-cache'], path);
  }
  const asset = await proxy.request('/assets/main-1a2b.js', { headers: { 'accept-encoding': 'gzip' } });
  assert.equal(String(gunzipSync(asset.bytes)), SCRIPT);
  assert.match(asset.headers['cache-control'], /max-age=31536000.*immutable/);
  for (const path of ['/assets/main-old.js', '/logo.png', '/.env'])
    assert.equal((await proxy.request(path)).status, 404, path);

  assert.equal((await proxy.request('/api/users/7?full=1', PAGE)).text, 'no such user');
  assert.equal(api.last.url, '/api/users/7?full=1');
  const socket = await openSocket(t, `${proxy.url}/api/live`, proxy.optionsFor());
  assert.equal(String(await socket.echo('hello')), 'hello');
});

test('Mastodon gets signed deliveries unchanged, shares only public answers, and streams', async (t) => {
  const puma = await backend(t, async (request, response) => {
    request.body = await readAll(request);
    const lifetime = request.url.startsWith('/users') ? 'max-age=180, public' : 'private, no-store';
    response.writeHead(200, { 'cache-control': lifetime, vary: 'Accept' }).end(request.headers.accept);
  });
  const handler = (_, response) => response.writeHead(200, { 'content-type': 'text/event-stream' }).write(':)\n');
  const streaming = await echoSocket(t, { handler });
  const APP_ROOT = scratch(t, {
    'public/500.html': 'back soon',
    'public/sw.js': 'worker',
    'public/packs/app-1a2b.js': SCRIPT,
    'public/system/media/1.svg': '<svg/>',
  });
  const proxy = await runRecipe(t, 'mastodon', { APP_ROOT, APP_URL: puma.url, STREAMING_URL: streaming.url });

  const signed = { host: DOMAIN, date: new Date().toUTCString(), digest: 'SHA-256=abc=', signature: 'keyId="a"' };
  await proxy.request('/inbox', { headers: signed, body: '{ "type": "Follow" }' });
  for (const [name, value] of Object.entries(signed)) assert.equal(puma.last.headers[name], value);
  assert.deepEqual([String(puma.last.body), puma.last.headers['x-forwarded-proto']], ['{ "type": "Follow" }', 'https']);

  for (const accept of ['application/activity+json', 'text/html', 'application/activity+json'])
    for (const path of ['/users/ann/statuses/1', '/api/v1/timelines/home'])
      assert.equal((await proxy.request(path, { headers: { accept } })).text, accept);
  const fetches = (prefix) => puma.requests.filter(({ url }) => url.startsWith(prefix)).length;
  assert.deepEqual([fetches('/users'), fetches('/api')], [2, 3]);

  assert.equal((await proxy.request('/sw.js')).text, 'worker');
  assert.match((await proxy.request('/packs/app-1a2b.js')).headers['cache-control'], /immutable/);
  const media = await proxy.request('/system/media/1.svg');
  assert.equal(media.text, '<svg/>');
  assert.match(media.headers['content-security-policy'], /default-src 'none'/);
  assert.equal((await proxy.request('/system/media/2.svg')).status, 404);

  const socket = await openSocket(t, `${proxy.url}/api/v1/streaming?stream=user`, proxy.optionsFor());
  assert.equal(String(await socket.echo('subscribe')), 'subscribe');
  const [events] = await once(startRequest(proxy.url, '/api/v1/streaming/user', proxy.optionsFor()).end(), 'response');
  assert.equal(String(await once(events, 'data')), ':)\n');
  events.destroy();

  puma.close();
  const outage = await proxy.request('/home', PAGE);
  assert.deepEqual([outage.status, outage.text], [502, 'back soon']);
});

test('MinIO gets all that a signature covers, and uploads stream to it', async (t) => {
  const began = signal();
  const s3 = await backend(t, (request, response) => {
    if (request.url === '/bucket/huge') return request.once('data', began.resolve).on('error', () => {});
    response.writeHead(200, { etag: '"1a2b"', 'content-type': 'text/javascript', 'content-length': SCRIPT.length });
    response.end(SCRIPT);
  });
  const webConsole = await echoSocket(t);
  const proxy = await runRecipe(t, 'minio', { S3_URL: s3.url, CONSOLE_URL: webConsole.url });
  await until(() => s3.requests.some(({ url }) => url === '/minio/health/live'));

  const signed = { host: `${DOMAIN}:8443`, authorization: 'AWS4-HMAC-SHA256 Signature=1', 'x-amz-meta-my_key': 'a  b' };
  for (const path of ['/bucket/a%20b+c%2Fd?uploads', '/bucket//a/./b', '/bucket/a/../b', '/bucket/%E2%82%AC;v=1']) {
    const { headers, text } = await proxy.request(path, { headers: { ...signed, 'accept-encoding': 'gzip' } });
    assert.deepEqual([headers.etag, text], ['"1a2b"', SCRIPT], path);
    const seen = s3.requests.find(({ url }) => url === path);
    for (const [name, value] of Object.entries(signed)) assert.equal(seen.headers[name], value);
  }
  assert.equal((await proxy.request('/bucket/a', { method: 'HEAD' })).headers['content-length'], `${SCRIPT.length}`);

  const headers = { 'content-length': 100 * 2 ** 30, expect: '100-continue' };
  const upload = startRequest(proxy.url, '/bucket/huge', proxy.optionsFor({ method: 'PUT', headers }));
  await once(upload, 'continue');
  upload.on('error', () => {}).write(randomBytes(1000));
  await began;
  upload.destroy();

  const options = proxy.optionsFor({ headers: { host: `console.${DOMAIN}` } });
  assert.equal(String(await (await openSocket(t, `${proxy.url}/ws/objectManager`, options)).echo('list')), 'list');
});

test('single sign-on leads a visitor through the provider and back, and tells the app who it is', async (t) => {
  const auth = await backend(t, ({ url, headers }, response) => {
    const { pathname, searchParams } = new URL(url, 'http://auth');
    if (pathname === '/oauth2/start')
      response.writeHead(302, { location: `/oauth2/callback?state=${encodeURIComponent(searchParams.get('rd'))}` });
    else if (pathname === '/oauth2/callback')
      response.writeHead(302, { location: searchParams.get('state'), 'set-cookie': 'session=ann' });
    else if (headers.cookie === 'session=ann') response.writeHead(202, { 'x-auth-request-user': 'ann' });
    else response.writeHead(401);
    response.end();
  });
  const app = await backend(t);
  const proxy = await runRecipe(t, 'single-sign-on', { AUTH_URL: auth.url, APP_URL: app.url });
  const claimed = { 'x-auth-request-user': 'root', 'x-auth-request-groups': 'admins', 'x-real-ip': '192.0.2.1' };

  assert.equal((await proxy.request('/api/me', { headers: claimed })).status, 401);
  let response = { headers: { location: '/reports?year=2026&all=1' } };
  for (const _ of ['the app', 'the start', 'the callback'])
    response = await proxy.request(response.headers.location, { headers: claimed });
  assert.equal(response.headers.location, '/reports?year=2026&all=1');
  assert.equal(auth.last.headers['x-real-ip'], '127.0.0.1');
  assert.equal(app.requests.length, 0);

  for (const path of [response.headers.location, '/api/me']) {
    await proxy.request(path, { headers: { ...claimed, cookie: cookiesOf(response) } });
    const { url, headers } = app.last;
    assert.deepEqual([url, headers['x-auth-request-user'], headers['x-auth-request-groups']], [path, 'ann', undefined]);
  }
  auth.close();
  assert.equal((await proxy.request('/', { headers: { cookie: cookiesOf(response) } })).status, 503);
});

test('a canary gets one visitor in twenty, keeps them, and loses them when it fails', async (t) => {
  let status = 200;
  const stable = await backend(t, (_, response) => response.end('stable'));
  const canary = await backend(t, (_, response) => response.writeHead(status).end('canary'));
  const proxy = await runRecipe(t, 'canary', { STABLE_URL: stable.url, CANARY_URL: canary.url });

  const visits = await Promise.all(Array.from({ length: 20 }, () => proxy.request('/')));
  const chosen = visits.filter(({ text }) => text === 'canary');
  assert.equal(chosen.length, 1);
  assert.equal((await proxy.logs(20)).filter((line) => line.upstream_name === 'canary').length, 1);
  assert.equal((await proxy.request('/', { headers: { 'x-canary': '1' } })).text, 'canary');

  const comeBack = async () => (await proxy.request('/', { headers: { cookie: cookiesOf(...chosen) } })).text;
  assert.equal(await comeBack(), 'canary');
  status = 500;
  const answers = [await comeBack(), await comeBack(), await comeBack(), await comeBack()];
  assert.deepEqual(answers, ['canary', 'canary', 'canary', 'stable']);
});
