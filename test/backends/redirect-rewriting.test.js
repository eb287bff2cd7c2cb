import assert from 'node:assert/strict';
import { test } from 'node:test';
import { backend, startProxy } from '../kit/index.js';

test("Location, Refresh and cookies are mapped back to the client's view", async (t) => {
  const origin = await backend(t, ({ headers }, response) =>
    response.writeHead(302, { [headers['x-name']]: headers['x-value'] }).end(),
  );
  const own = `localhost:${origin.port}`;
  const route = (path, base, more) => ({
    path,
    stripPrefix: true,
    proxy: { upstreams: `http://${own}${base}`, rewriteRedirects: true },
    ...more,
  });
  const proxy = await startProxy(t, {
    trustedProxies: '127.0.0.1',
    routes: [
      route('/wiki', ''),
      route('/t/:id', ''),
      route('/shop', '/v1'),
      route('/', '/v1'),
      route('/host', '', { requestHeaders: { set: { host: 'inner.test' } } }),
      { path: '/off', stripPrefix: true, proxy: origin.url },
    ],
  });
  const cases = [
    ['/wiki/a', 'location', '/login?to=/a#b', '/wiki/login?to=/a#b'],
    ['/wiki', 'location', '/', '/wiki/'],
    ['/wiki', 'location', `http://${own}/login`, 'http://site.test/wiki/login'],
    ['/wiki', 'location', `HTTP://${own.toUpperCase()}?a`, 'http://site.test/wiki/?a'],
    ['/wiki', 'location', `//${own}/a`, 'http://site.test/wiki/a'],
    ['/wiki', 'location', `http://site.test:${origin.port}/a`, 'http://site.test/wiki/a'],
    ['/wiki', 'location', 'https://site.test/a', 'https://site.test/wiki/a'],
    ['/wiki', 'location', 'http://site.test/a', 'https://site.test/wiki/a', { 'x-forwarded-proto': 'https' }],
    ['/wiki', 'location', `http://${own}/a`, 'http://outer.test/wiki/a', { 'x-forwarded-host': 'outer.test' }],
    ['/wiki', 'location', `http://${own}/a`, 'http://outer.test/wiki/a', { 'x-forwarded-host': 'outer.test, lb.test' }],
    ['/wiki', 'location', `http://${own}/a`, 'http://site.test/wiki/a', { 'x-forwarded-host': '' }],
    ['/wiki', 'set-cookie', 'a=1; Domain=localhost', 'a=1; Domain=a.test', { 'x-forwarded-host': 'a.test, b.test' }],
    ['/host', 'location', 'http://inner.test/a', 'http://site.test/host/a'],
    ...[
      'next',
      '?page=2',
      '//other.test/a',
      'https://other.test/a',
      'app://site.test/a',
      'http://localhost:1/a',
      `http://${own}@other.test/`,
      'http://site.test.other.test/',
    ].map((url) => ['/wiki', 'location', url, url]),
    ['/shop/a', 'location', '/v1/cart', '/shop/cart'],
    ['/shop/a', 'location', '/v1', '/shop'],
    ['/shop/a', 'location', '/v10/cart', '/v10/cart'],
    ['/a', 'location', '/v1', '/'],
    ['/a', 'location', '/v1//other.test/', '/other.test/'],
    ['/off', 'location', '/login', '/login'],
    ['/wiki', 'content-location', '/a', '/wiki/a'],
    ['/wiki', 'refresh', '5; url=/a', '5; url=/wiki/a'],
    ['/wiki', 'refresh', `0;URL='http://${own}/a'`, "0;URL='http://site.test/wiki/a'"],
    ['/wiki', 'refresh', '5', '5'],
    [
      '/wiki',
      'set-cookie',
      'path=/; Path=/; Domain=.localhost; HttpOnly',
      'path=/; Path=/wiki; Domain=site.test; HttpOnly',
    ],
    ['/wiki', 'set-cookie', 'a=1; path=/admin; domain=site.test', 'a=1; path=/wiki/admin; domain=site.test'],
    ['/wiki', 'set-cookie', 'a=1; Domain=other.test', 'a=1; Domain=other.test'],
    ['/wiki', 'set-cookie', '__Host-a=1; Path=/; Secure', '__Host-a=1; Path=/; Secure'],
    ['/shop', 'set-cookie', 'a=1; Path=/v1/', 'a=1; Path=/shop'],
    ['/t/x;Domain=other.test/a', 'set-cookie', 'a=1; Path=/', 'a=1; Path=/t/x%3BDomain=other.test'],
  ];
  for (const [path, name, sent, expected, more] of cases) {
    const { headers } = await proxy.request(path, {
      headers: { host: 'site.test', 'x-name': name, 'x-value': sent, ...more },
    });
    assert.equal(String(headers[name]), expected, `${path} ${name}: ${sent}`);
  }
});

test('after an internal redirect, the prefix is added only if a client can ask for it', async (t) => {
  const app = await backend(t, ({ url }, response) =>
    response.writeHead(200, { 'x-accel-redirect': url.slice(4) }).end(),
  );
  const store = await backend(t, (_, response) =>
    response
      .writeHead(302, { location: `${store.url}/v1/b`, refresh: '1; url=/v1/c', 'set-cookie': 'a=1; Path=/v1' })
      .end(),
  );
  const toStore = { stripPrefix: true, proxy: { upstreams: `${store.url}/v1`, rewriteRedirects: true } };
  const routes = [
    { path: '/app', proxy: { upstreams: app.url, accelRedirect: true } },
    { path: '/hidden', internal: true, ...toStore },
    { path: '/open', ...toStore },
  ];
  const proxy = await startProxy(t, { routes });
  for (const [path, prefix] of [
    ['/app/hidden/a', ''],
    ['/app/open/a', '/open'],
  ]) {
    const { headers } = await proxy.request(path);
    assert.deepEqual(
      [headers.location, headers.refresh, headers['set-cookie']],
      [`${proxy.url}${prefix}/b`, `1; url=${prefix}/c`, [`a=1; Path=${prefix || '/'}`]],
    );
  }
});
