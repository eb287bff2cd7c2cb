import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { backend } from '../kit/backends.js';
import { rawConnection } from '../kit/clients.js';
import { withStages } from '../kit/own-stages.js';
import { until } from '../kit/support.js';

const respond = { body: 'ok' };

test('a copy of ctx has all of its parts', async (t) => {
  const request = ({ path, ...rest }) => {
    rest.log.debug('from a copy');
    return new Response(`${path} ${rest.query.get('a')} ${rest.headers.get('x-b')} ${rest.signal.aborted}`);
  };
  const proxy = await withStages(t, { copy: { request } }, { respond });
  assert.equal((await proxy.request('/copy?a=1', { headers: { 'x-b': '2' } })).text, '/copy 1 2 false');
});

test('a signal that is first read after the request has aborted only if the client left', async (t) => {
  const aborted = {};
  const finish = async (ctx) => {
    await nextTurn();
    aborted[ctx.path] = ctx.signal.aborted;
  };
  const app = await backend(t, (request) => request.url.endsWith('broken') && request.socket.destroy());
  const routes = [
    { path: '/blocked', block: ['127.0.0.1'], use: ['late'], respond },
    { path: '/guarded', forwardAuth: { url: `${app.url}/auth` }, use: ['late'], respond },
  ];
  const proxy = await withStages(t, { late: { finish } }, { proxy: app.url }, { routes });
  assert.equal((await proxy.request('/blocked')).status, 403);
  assert.equal((await proxy.request('/late/broken')).status, 502);
  for (const [path, asked] of [
    ['/late/left', '/late/left'],
    ['/guarded', '/auth'],
  ]) {
    const client = rawConnection(t, proxy.url);
    client.write(`GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`);
    await until(() => app.last.url === asked);
    client.socket.resetAndDestroy();
  }
  await until(() => Object.keys(aborted).length === 4);
  assert.deepEqual(aborted, { '/blocked': false, '/late/broken': false, '/late/left': true, '/guarded': true });
});

test('a stage that waits for a body is not blamed when the proxy refuses that body', async (t) => {
  const read = { request: async (ctx) => void (await ctx.body()), response: () => nextTurn() };
  const proxy = await withStages(t, { read }, { respond }, { limits: { bodySize: '128KiB' } });
  const headers = { 'transfer-encoding': 'chunked' };
  const response = await proxy.request('/read', { body: Buffer.alloc(160 * 1024), headers });
  const { request } = await proxy.detail(response);
  assert.deepEqual([response.status, request.error, request.stage], [413, 'body_too_large', undefined]);
});

test("the proxy's refusal of a body stands when a response hook or a filter gives up because of it", async (t) => {
  const wait = ({ signal }) => nextTurn(undefined, { signal });
  const request = async (ctx) => void (await ctx.body());
  const stages = {
    signal: { request, response: wait },
    body: { request, response: request },
    filter: { request, response: (ctx) => new TransformStream({ transform: () => wait(ctx) }) },
  };
  const proxy = await withStages(t, stages, { respond }, { limits: { bodySize: '128KiB' } });
  const headers = { 'transfer-encoding': 'chunked' };
  for (const name of Object.keys(stages)) {
    const response = await proxy.request(`/${name}`, { body: Buffer.alloc(160 * 1024), headers });
    const { error, stage } = (await proxy.detail(response)).request;
    assert.deepEqual([name, response.status, error, stage], [name, 413, 'body_too_large', undefined]);
  }
});

test('body() gives the body also when the hook does not wait for it', async (t) => {
  const request = (ctx) => void Object.assign(ctx.state, { length: ctx.body().then(({ length }) => length, String) });
  const response = async (ctx, head) => head.headers.set('x-length', await ctx.state.length);
  const app = await backend(t);
  const proxy = await withStages(t, { audit: { request, response } }, { proxy: app.url });
  for (const [size, seen] of [
    [900_000, /^900000$/],
    [3_000_000, /larger than/],
  ]) {
    const body = Buffer.alloc(size, 'abcdefg');
    const { headers } = await proxy.request('/audit', { body, headers: { 'transfer-encoding': 'chunked' } });
    assert.match(headers['x-length'], seen);
    assert.ok(body.equals(app.last.body));
  }
});
