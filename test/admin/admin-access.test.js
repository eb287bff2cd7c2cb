import assert from 'node:assert/strict';
import { test } from 'node:test';
import { request, startProxy } from '../kit/index.js';

const routes = [{ respond: {} }];
const OPEN = ['/metrics', '/healthz', '/readyz'];
const API = ['/api/requests', '/api/health', '/api/overview', '/api/log-level'];

/** `expect` asks for each path over loopback, whatever address the listener has. */
async function adminWith(t, admin) {
  const proxy = await startProxy(t, { admin, routes });
  const origin = `http://127.0.0.1:${new URL(proxy.adminUrl).port}`;
  const get = (path, options) => request(origin, path, options);
  async function expect(status, paths, headers) {
    for (const path of paths) {
      assert.equal((await get(path, { headers })).status, status, `${path} ${JSON.stringify(headers)}`);
    }
  }
  return { proxy, origin, get, expect };
}

test('on loopback the page and the API are open, but not to a foreign Host or Origin', async (t) => {
  const { origin, get, expect } = await adminWith(t, {});
  for (const headers of [{}, { origin }, { host: 'localhost:1234' }, { host: '[::1]:1234' }]) {
    await expect(200, ['/', ...API], headers);
  }
  for (const headers of [
    { host: 'other.test' },
    { host: '127.0.0.1.other.test' },
    { host: 'other.test', origin: 'http://other.test' },
    { origin: 'http://other.test' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
  ]) {
    await expect(403, ['/', ...API], headers);
    await expect(200, OPEN, headers);
    assert.equal((await get('/api/log-level', { method: 'PUT', body: 'debug', headers })).status, 403);
  }
  assert.equal((await get('/api/log-level')).json().level, 'info');
});

test('on another address they are off without a token, and say so', async (t) => {
  const { get, expect } = await adminWith(t, { listen: '0.0.0.0:0', token: '' });
  await expect(403, ['/', ...API], { authorization: 'Bearer ' });
  assert.match((await get('/')).text, /admin.token/);
  await expect(200, OPEN);
});

for (const listen of ['0.0.0.0:0', '127.0.0.1:0']) {
  test(`with a token, the API on ${listen} needs it`, async (t) => {
    const { get, expect } = await adminWith(t, { listen, token: 's3cret' });
    for (const authorization of ['', 'Bearer s3cre', 'Bearer s3cret2', 'Basic s3cret'])
      await expect(401, API, { authorization });
    assert.equal((await get('/api/requests')).headers['www-authenticate'], 'Bearer');
    await expect(200, API, { authorization: 'bearer s3cret', host: 'admin.test' });
    await expect(403, API, { authorization: 'Bearer s3cret', origin: 'http://other.test' });
    await expect(200, ['/', '/explorer/main.js', ...OPEN]);
  });
}

test('a reload changes the token, but cannot open a public listener by naming a loopback one', async (t) => {
  const { proxy, expect } = await adminWith(t, { listen: '0.0.0.0:0', token: 'old' });
  await proxy.reload({ admin: { listen: '0.0.0.0:0', token: 'new' }, routes });
  await expect(401, API, { authorization: 'Bearer old' });
  await expect(200, API, { authorization: 'Bearer new' });
  await proxy.reload({ admin: { listen: '127.0.0.1:0' }, routes });
  await expect(403, API);
});

test('a token that no header could carry is refused at load', async (t) => {
  for (const token of ['ends-in-newline\n', ' padded', 'pässword']) {
    await assert.rejects(startProxy(t, { admin: { token }, routes }), /admin.token: expected printable ASCII/);
  }
});

test('the page has a strict policy, and only its own files are served', async (t) => {
  const { get, expect } = await adminWith(t, {});
  const { headers, text } = await get('/');
  assert.match(headers['content-security-policy'], /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/);
  assert.doesNotMatch(headers['content-security-policy'], /unsafe|\*|https?:/);
  assert.equal(headers['x-content-type-options'], 'nosniff');
  const assets = [...text.matchAll(/(?:src|href)="([^#"][^"]*)"/g)].map(([, url]) => `/${url}`);
  assert.ok(assets.length > 0);
  await expect(200, assets);
  await expect(404, ['/explorer/../index.js', '/explorer/..%2findex.js', '/explorer/absent.js', '//explorer']);
});

test('an answer is compressed only for a client that accepts gzip', async (t) => {
  const { get } = await adminWith(t, {});
  const coding = async (offer) =>
    (await get('/explorer/charts/uplot.js', { headers: { 'accept-encoding': offer } })).headers['content-encoding'];
  for (const offer of ['gzip', 'br, GZIP', 'gzip;q=0.5']) assert.equal(await coding(offer), 'gzip', offer);
  for (const offer of ['br', 'gzip;q=0', 'gzip;q=0.0', 'br, gzip ; Q=0.000'])
    assert.equal(await coding(offer), undefined, offer);
});
