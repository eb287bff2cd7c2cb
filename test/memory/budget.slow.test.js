import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  backend,
  http2Client,
  ROOT,
  rawConnection,
  readAll,
  runProxy,
  signal,
  startProxy,
  startRequest,
  until,
} from '../kit/index.js';
import { MCP_CALL, pressureRoutes, SHAPES, unhelpful } from '../kit/pressure.js';
import { BOTH_VERSIONS, scgiBackend } from '../kit/stages.js';

const MIB = 2 ** 20;
const buffered = (proxy) => proxy.metric('tracegate_buffered_bytes');
const FULL = 'buffer_full';

async function refusals(proxy) {
  const requests = await proxy.metric('tracegate_requests_total', { error_type: FULL });
  return requests + (await proxy.metric('tracegate_connection_errors_total', { reason: FULL }));
}

/** The real command. `held()` gives the MiB that its heap and buffers hold beyond what they did at the start. */
async function probed(t, config) {
  const env = { NODE_OPTIONS: `--require ${join(ROOT, 'test/kit/memory-probe.cjs')} --max-old-space-size=256` };
  const proxy = await runProxy(
    t,
    { listen: BOTH_VERSIONS, accessLog: false, admin: { requests: false }, ...config },
    { env },
  );
  async function inUse() {
    proxy.stdout = '';
    proxy.child.kill('SIGUSR2');
    return Number(await until(() => proxy.stdout)) / MIB;
  }
  const before = await inUse();
  return Object.assign(proxy, { port: new URL(proxy.url).port, held: async () => (await inUse()) - before });
}

const CROWDS = {
  'unfinished MCP calls': 60,
  'pipelined large heads': 100,
  'pipelined tiny heads': 20,
  'pending large heads': 200,
  'pending heads of tiny lines': 40,
  'unfinished heads': 200,
  'stalled uploads': 40,
  'unread downloads': 300,
  'HTTP/2 large heads': 300,
  'HTTP/2 unfinished MCP calls': 60,
  'HTTP/2 unread downloads': 400,
};

test('no kind of crowd makes a worker hold much more than its budget, and all of it comes back', async (t) => {
  const origin = await backend(t, unhelpful);
  const proxy = await probed(t, { limits: { buffered: '8MiB' }, routes: pressureRoutes(origin.url) });
  assert.equal(await proxy.metric('tracegate_buffered_limit_bytes'), 8 * MIB);
  for (const [shape, count] of Object.entries(CROWDS)) {
    const before = await refusals(proxy);
    const close = SHAPES[shape](proxy.port, count);
    await until(async () => (await refusals(proxy)) > before).catch(() => assert.fail(`${shape}: none was refused`));
    const [held, counted] = [await proxy.held(), await buffered(proxy)];
    close();
    assert.ok(held < 30 && counted <= 8 * MIB, `${shape}: ${held} MiB held, ${counted} bytes counted`);
    // A client that leaves while it is not being read is noticed only when its request ends.
    await until(async () => {
      origin.server.closeAllConnections();
      return (await buffered(proxy)) === 0;
    }).catch(() => assert.fail(`${shape}: not all was given back`));
    assert.equal((await proxy.request('/ok')).status, 200, shape);
  }
});

test('the heads of clients that have left are freed at once, however many one turn reads', async (t) => {
  const CLIENTS = 2000;
  const origin = await backend(t, unhelpful);
  // The heads come to twice this heap.
  const env = { NODE_OPTIONS: '--max-old-space-size=60' };
  const config = { accessLog: false, admin: { requests: false }, limits: { buffered: '8MiB' } };
  const proxy = await runProxy(t, { ...config, routes: pressureRoutes(origin.url) }, { env });
  const sockets = [];
  while (sockets.length < CLIENTS) {
    sockets.push(connect(new URL(proxy.url).port, '127.0.0.1'));
    await once(sockets.at(-1), 'connect');
  }
  await until(async () => (await proxy.metric('tracegate_open_connections')) === CLIENTS);

  const head = `GET / HTTP/1.1\r\nHost: a\r\nX-Padding: ${'x'.repeat(60_000)}\r\n\r\n`;
  proxy.child.kill('SIGSTOP');
  await Promise.all(sockets.map((socket) => new Promise((sent) => socket.write(head, sent))));
  await Promise.all(sockets.map((socket) => once(socket.resetAndDestroy(), 'close')));
  proxy.child.kill('SIGCONT');

  await until(async () => (await proxy.metric('tracegate_open_connections')) === 0, 60_000);
  assert.ok((await proxy.metric('tracegate_requests_total')) > CLIENTS / 2);
  assert.equal((await proxy.request('/ok')).status, 200);
});

test('a body is freed once it has been sent, while its answer is still awaited', async (t) => {
  let received = 0;
  const origin = await backend(t, (request) => request.resume().on('end', () => received++));
  const proxy = await probed(t, { routes: [{ mcp: true, proxy: origin.url }] });
  t.after(SHAPES['pending MCP calls'](proxy.port, 60));
  await until(() => received === 60);
  const held = await proxy.held();
  assert.ok(held < 20 && (await buffered(proxy)) < 2 * MIB, `${held} MiB held for 60 bodies of ${MCP_CALL.length}`);
});

test('reading stops while pipelined requests wait, and all of them are served', async (t) => {
  const gate = signal();
  const origin = await backend(t, (request, response) => gate.then(() => response.end(`${request.url};`)));
  const proxy = await startProxy(t, {
    limits: { buffered: '2MiB', headersTimeout: '100ms' },
    routes: [{ proxy: origin.url }],
  });
  const paths = Array.from({ length: 150 }, (_, index) => `/${index}`);
  const connection = rawConnection(t, proxy.url);
  connection.write(paths.map((path) => `GET ${path} HTTP/1.1\r\nHost: a\r\nX: ${'x'.repeat(60_000)}\r\n\r\n`).join(''));
  // The 408 of another client shows that a head which the proxy itself has left half read is past its time too.
  await until(() => origin.last);
  const slow = rawConnection(t, proxy.url);
  slow.write('GET');
  await slow.received(/ 408 /);
  gate.resolve();
  const text = await connection.received(/\/149;/);
  assert.deepEqual(text.match(/\/\d+(?=;)/g), paths);
});

test('a refusal is a 503 with a code of its own, and large bodies leave room for small requests', async (t) => {
  const scgi = await scgiBackend(t);
  const routes = [
    { path: '/ok', respond: {} },
    { mcp: { maxBody: '8MiB' }, scgi: scgi.url },
  ];
  const proxy = await startProxy(t, { listen: BOTH_VERSIONS, limits: { buffered: '4MiB' }, routes });
  const holder = startRequest(proxy.url, '/', { method: 'POST' });
  holder.write(Buffer.alloc(2.5 * MIB));
  await until(async () => (await buffered(proxy)) > 2.5 * MIB);
  const body = Buffer.alloc(MIB);
  const answers = [
    await proxy.request('/', { body }),
    await http2Client(t, proxy.url).send({ ':method': 'POST' }, body),
  ];
  for (const { status, headers } of answers) {
    assert.deepEqual([status, headers['retry-after'], headers['proxy-status'].includes(FULL)], [503, '1', true]);
  }
  assert.equal((await proxy.request('/ok', { body: 'small' })).status, 200);
  await proxy.reload({ listen: BOTH_VERSIONS, limits: { buffered: '16MiB' }, routes });
  assert.equal((await proxy.request('/', { body })).status, 200);
  assert.equal((await once(holder.end(), 'response'))[0].resume().statusCode, 200);
  await until(async () => (await buffered(proxy)) === 0);
});

test('while memory is short, downloads slow down and still arrive whole', async (t) => {
  const content = Buffer.alloc(3 * MIB, 'abcdefg');
  const origin = await backend(t, (_, response) => response.end(content));
  const proxy = await startProxy(t, {
    listen: BOTH_VERSIONS,
    limits: { buffered: '8MiB' },
    routes: [{ path: '/hold', mcp: { maxBody: '8MiB' }, respond: {} }, { proxy: origin.url }],
  });
  const holder = startRequest(proxy.url, '/hold', { method: 'POST' }).on('error', () => {});
  t.after(() => holder.destroy());
  holder.write(content);
  await until(async () => (await buffered(proxy)) > content.length);
  const { session } = http2Client(t, proxy.url);
  const downloads = [1, 2, 3].flatMap(() => [
    proxy.request('/').then(({ bytes }) => bytes),
    readAll(session.request()),
  ]);
  for (const bytes of await Promise.all(downloads)) assert.ok(bytes.equals(content));
});
