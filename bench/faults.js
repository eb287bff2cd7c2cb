// npm run bench:faults [-- WORDS]: the checks of robustness that are too long for the test suite. Exits 1 if one fails.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { pressureRoutes, SHAPES, unhelpful } from '../test/kit/pressure.js';
import { until } from '../test/kit/support.js';
import { abortRequests } from './lib/abuse.js';
import { chosen, stopAll, whole } from './lib/compare.js';
import { origin, tracegate, tracegateSampled } from './lib/contenders.js';
import { allFeatures } from './lib/features.js';
import { wrk } from './lib/load.js';
import { memoryMiB, prepare } from './lib/machine.js';

const HUGE_BYTES = 5 * 2 ** 30;
const PIECE = Buffer.alloc(1 << 20, 'x');

const hugeBody = () => Readable.from(Array(HUGE_BYTES / PIECE.length).fill(PIECE));

/** Reads far more slowly than the other end can write: a rest after every 8 MiB, and a long one after every GiB. */
async function readSlowly(stream) {
  let bytes = 0;
  for await (const chunk of stream) {
    const crosses = (step) => Math.floor((bytes + chunk.length) / step) > Math.floor(bytes / step);
    if (crosses(2 ** 23)) await sleep(crosses(2 ** 30) ? 1500 : 15);
    bytes += chunk.length;
  }
  return bytes;
}

async function nodeBackend(handler) {
  const server = createServer({ requestTimeout: 0, maxHeaderSize: 2 ** 17 }, handler);
  server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 });
  await once(server, 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    sockets: () => new Promise((resolve) => server.getConnections((_, count) => resolve(count))),
    hangUp: () => server.closeAllConnections(),
    stop: async () => server.close().closeAllConnections(),
  };
}

/** What docs/deployment.md allows for a worker. */
const WORKER_MIB = 512;
const PRESSURE_SECONDS = 8;
/** How many clients take each shape: far more than the budget holds, within 20,000 descriptors. */
const CROWDS = {
  'pending MCP calls': 1000,
  'unfinished MCP calls': 2000,
  'unfinished mirrored uploads': 1000,
  'pipelined large heads': 2000,
  'pipelined tiny heads': 1000,
  'pending large heads': 12_000,
  'pending heads of tiny lines': 2000,
  'unfinished heads': 16_000,
  'pending small requests': 12_000,
  'stalled uploads': 2000,
  'stalled uploads of one-byte chunks': 200,
  'unread downloads': 8000,
  'HTTP/2 large heads': 10_000,
  'HTTP/2 unfinished MCP calls': 2000,
  'HTTP/2 unread downloads': 8000,
};

/** Has each wave of `[shape, count]` pairs press one proxy with default limits, and leave. Checks its peak, and that it recovers. */
async function underPressure(...waves) {
  const backend = await nodeBackend(unhelpful);
  const proxy = await tracegate(backend, { routes: pressureRoutes(backend.url) }, { h2c: true });
  try {
    for (const wave of waves) {
      const closers = wave.map(([shape, count]) => SHAPES[shape](proxy.port, count));
      await sleep(PRESSURE_SECONDS * 1000);
      for (const close of closers) close();
      // A client that leaves while it is not being read is noticed only when its request ends, retries included.
      await until(async () => {
        backend.hangUp();
        return (await proxy.metric('tracegate_buffered_bytes').catch(() => 1)) === 0;
      }, 60_000);
    }
    const peak = memoryMiB(proxy.pid, 'VmHWM');
    assert.equal((await fetch(`${proxy.url}/ok`)).status, 200);
    assert.ok(peak < WORKER_MIB, `${whole(peak)} MiB at the peak`);
    return `${whole(peak)} MiB at the peak`;
  } finally {
    await stopAll({ proxy, backend });
  }
}

const crowds = Object.entries(CROWDS);
const mixed = crowds.map(([shape, count]) => [shape, Math.ceil(count / 6)]);

const CHECKS = {
  ...Object.fromEntries(
    crowds.map(([shape, count]) => [`memory: ${whole(count)} ${shape}`, () => underPressure([[shape, count]])]),
  ),
  'memory: all shapes at once, three times over': () => underPressure(mixed, mixed.toReversed(), mixed),

  async '5 GiB each way to a slow reader'() {
    const backend = await nodeBackend(async (incoming, response) => {
      if (incoming.url === '/') return response.end();
      response.setHeader('x-received', await readSlowly(incoming));
      await pipeline(hugeBody(), response);
    });
    const proxy = await tracegate(backend);
    await fetch(proxy.url);
    const before = memoryMiB(proxy.pid);
    const outgoing = request(`${proxy.url}/huge`, { method: 'PUT', headers: { 'content-length': HUGE_BYTES } });
    const [[response]] = await Promise.all([once(outgoing, 'response'), pipeline(hugeBody(), outgoing)]);
    assert.deepEqual([Number(response.headers['x-received']), await readSlowly(response)], [HUGE_BYTES, HUGE_BYTES]);
    const rise = memoryMiB(proxy.pid, 'VmHWM') - before;
    await stopAll({ proxy, backend });
    assert.ok(rise < 100, `resident memory rose by ${whole(rise)} MiB`);
    return `resident memory rose by ${whole(rise)} MiB at its peak`;
  },

  async '10,000 aborted requests'() {
    const backend = await nodeBackend((incoming, response) => incoming.url === '/large' && response.write(PIECE));
    const proxy = await tracegate(backend);
    const descriptors = () => readdirSync(`/proc/${proxy.pid}/fd`).length;
    await proxy.metric('http_server_active_requests');
    const before = descriptors();
    await abortRequests(proxy.port, 10_000);
    await until(
      async () => (await proxy.metric('tracegate_requests_total', { error_type: 'client_closed' })) === 10_000,
    );
    await until(async () => (await backend.sockets()) === 0 && descriptors() <= before + 1);
    for (const gauge of [
      'http_server_active_requests',
      'tracegate_upstream_active_requests',
      'tracegate_open_connections',
    ]) {
      assert.equal(await proxy.metric(gauge), 0, gauge);
    }
    const after = descriptors();
    await stopAll({ proxy, backend });
    return `no active request and no socket left; ${before} open descriptors before and ${after} after`;
  },

  async 'one of two backends killed at full load'() {
    const backends = [await origin(), await origin()];
    const proxy = await tracegate(backends[0], { routes: [{ proxy: { upstreams: backends.map(({ url }) => url) } }] });
    const [{ requests, errors }] = await Promise.all([
      wrk(proxy.url, 6),
      sleep(3000).then(() => backends[0].stop('SIGKILL')),
    ]);
    const retries = await proxy.metric('tracegate_upstream_retries_total');
    await stopAll({ proxy, backend: backends[1] });
    assert.deepEqual({ errors, retried: retries > 0 }, { errors: 0, retried: true });
    return `${whole(requests)} requests, ${retries} retried, none failed`;
  },

  async '20 reloads at full load, everything sampled'() {
    const backend = await origin();
    const proxy = await tracegateSampled(backend);
    const load = wrk(proxy.url, 12);
    for (let round = 0; round < 20; round++) await sleep(500).then(() => proxy.child.kill('SIGHUP'));
    const { requests, errors } = await load;
    await until(async () => (await proxy.metric('http_server_active_requests')) === 0);
    const [reloads, counted] = [
      await proxy.metric('tracegate_config_reloads_total', { result: 'success' }),
      await proxy.metric('tracegate_requests_total'),
    ];
    await proxy.stop();
    const spans = await proxy.spans();
    await stopAll({ proxy, backend });
    assert.deepEqual({ errors, reloads, spans }, { errors: 0, reloads: 20, spans: counted * 2 });
    return `${whole(requests)} requests, none failed; ${whole(spans)} spans, none dropped`;
  },

  async '20 reloads and a killed backend at full load, with every feature on'() {
    const backends = [await origin(), await origin()];
    const { config, headers } = await allFeatures(backends[1]);
    const routes = [{ proxy: { upstreams: backends.map(({ url }) => url) } }];
    const proxy = await tracegate(backends[0], { ...config, routes });
    const load = wrk(proxy.url, 14, { headers });
    for (let round = 0; round < 20; round++) {
      await sleep(500).then(() => proxy.child.kill('SIGHUP'));
      if (round === 10) await backends[0].stop('SIGKILL');
    }
    const { requests, errors } = await load;
    await until(async () => (await proxy.metric('tracegate_buffered_bytes')) === 0);
    const reloads = await proxy.metric('tracegate_config_reloads_total', { result: 'success' });
    const peak = memoryMiB(proxy.pid, 'VmHWM');
    await stopAll({ proxy, backend: backends[1] });
    assert.deepEqual({ errors, reloads, bounded: peak < WORKER_MIB }, { errors: 0, reloads: 20, bounded: true });
    return `${whole(requests)} requests, none failed; ${whole(peak)} MiB at the peak`;
  },

  async 'a collector that hangs at full load, everything sampled'() {
    const backend = await origin();
    const proxy = await tracegateSampled(backend);
    proxy.sink.child.kill('SIGSTOP');
    const { requests, errors } = await wrk(proxy.url, 25);
    const [dropped, peak] = [await proxy.metric('tracegate_telemetry_dropped_total'), memoryMiB(proxy.pid, 'VmHWM')];
    proxy.sink.child.kill('SIGCONT');
    await until(() => proxy.output.includes('has recovered'));
    await stopAll({ proxy, backend });
    assert.deepEqual(
      { errors, counted: dropped > 0, bounded: peak < 250 },
      { errors: 0, counted: true, bounded: true },
    );
    return `${whole(requests)} requests, none failed; ${whole(dropped)} spans dropped and counted; ${whole(peak)} MiB at the peak`;
  },
};

prepare('wrk', 'nginx');
let failed = false;
for (const [name, check] of Object.entries(CHECKS).filter(([title]) => chosen(title))) {
  try {
    console.log(`ok      ${name}: ${await check()}`);
  } catch (error) {
    console.log(`FAILED  ${name}: ${error.message}`);
    failed = true;
  }
}
process.exit(failed ? 1 : 0);
