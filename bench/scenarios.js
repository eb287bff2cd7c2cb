// npm run bench:scenarios [-- WORDS --rounds N --seconds N]: other loads and settings, and what they cost.
import { setTimeout as sleep } from 'node:timers/promises';
import { authority } from '../test/kit/certificates.js';
import { chosen, compareInTurns, median, OPTIONS, printTable, printThroughput, stopAll, whole } from './lib/compare.js';
import * as contenders from './lib/contenders.js';
import { h2load, keepAlive, wrk } from './lib/load.js';
import { BOTH_CORES, file, installPeers, memoryMiB, prepare } from './lib/machine.js';

const { nginx, fastify, tracegate, tracegateSampled } = contenders;

prepare('wrk', 'nginx', 'h2load');
installPeers();
const origin = await contenders.origin();

async function race(title, proxies, load) {
  printThroughput(title, await compareInTurns(proxies, load));
  await stopAll(proxies);
}

const wrkWith = (options) => (proxy, seconds) => wrk(proxy.url, seconds, options);
const againstPeers = async () => ({
  nginx: await nginx(origin),
  Tracegate: await tracegate(origin),
  '@fastify/http-proxy': await fastify(origin),
});
const withRoutes = (count) =>
  tracegate(origin, {
    routes: Array.from({ length: count }, (_, i) => ({ path: `/service-${i}/items/:id`, proxy: origin.url })),
  });
const get = (connection) =>
  new Promise((resolve, reject) => connection.get((ok) => (ok ? resolve() : reject(new Error('a request failed')))));

async function timeToFirstAnswer(launch) {
  const begun = performance.now();
  const proxy = await launch();
  await (await fetch(`${proxy.url}/service-0/items/1`)).text();
  const ms = performance.now() - begun;
  await proxy.stop();
  return ms;
}

const SCENARIOS = {
  '1 MiB response': async (title) => race(title, await againstPeers(), wrkWith({ path: '/large' })),

  '16 KiB POST': async (title) => race(title, await againstPeers(), wrkWith({ bodyBytes: 16_384 })),

  async 'TLS with HTTP/2'(title) {
    const { cert, key } = await (await authority()).issue('127.0.0.1');
    const tls = { cert: file('cert.pem', cert), key: file('key.pem', key) };
    await race(
      title,
      { nginx: await nginx(origin, { tls }), Tracegate: await tracegate(origin, {}, { tls }) },
      ({ url }, seconds) => h2load(url, seconds),
    );
  },

  async 'Workers, sharing both cores with the load'(title) {
    const withWorkers = (workers) => tracegate(origin, { workers }, { cores: BOTH_CORES });
    await race(title, { One: await withWorkers(1), Two: await withWorkers(2) }, wrkWith({ cores: BOTH_CORES }));
  },

  Routes: async (title) =>
    race(
      title,
      { '10 routes': await withRoutes(10), '10,000 routes': await withRoutes(10_000) },
      wrkWith({ path: '/service-7/items/42' }),
    ),

  'Request store': async (title) =>
    race(
      title,
      { Off: await tracegate(origin, { admin: { requests: false } }), On: await tracegate(origin) },
      wrkWith(),
    ),

  'Log fields': async (title) =>
    race(title, { Eight: await tracegate(origin), All: await tracegate(origin, {}, { allFields: true }) }, wrkWith()),

  'The same twice, for the noise': async (title) =>
    race(title, { First: await tracegate(origin), Second: await tracegate(origin) }, wrkWith()),

  async 'Memory with open keep-alive connections'(title) {
    const proxy = await tracegateSampled(origin);
    const connections = [];
    const rows = [];
    await wrk(proxy.url, OPTIONS.seconds);
    for (const count of [0, 1000, 10_000]) {
      while (connections.length < count)
        connections.push(...(await Promise.all(Array.from({ length: 100 }, () => keepAlive(proxy.port)))));
      for (let i = 0; i < count; i += 100) await Promise.all(connections.slice(i, i + 100).map(get));
      await sleep(2000);
      rows.push([whole(count), whole(await proxy.metric('tracegate_open_connections')), whole(memoryMiB(proxy.pid))]);
    }
    printTable([title, 'Counted by the proxy', 'Resident MiB'], ...rows);
    for (const { socket } of connections) socket.destroy();
    await stopAll({ proxy });
  },

  async 'Start-up, to the first proxied answer'(title) {
    const sink = await contenders.collector();
    const launches = {
      Default: () => tracegate(origin),
      'Exporting over OTLP': () => tracegate(origin, { trace: { sampled: true }, otlp: { endpoint: sink.url } }),
      '10,000 routes': () => withRoutes(10_000),
    };
    const rows = [];
    for (const [name, launch] of Object.entries(launches)) {
      const times = [];
      for (let round = 0; round < OPTIONS.rounds; round++) times.push(await timeToFirstAnswer(launch));
      rows.push([name, whole(median(times))]);
    }
    printTable([title, 'ms'], ...rows);
    await sink.stop();
  },
};

for (const [title, scenario] of Object.entries(SCENARIOS)) if (chosen(title)) await scenario(title);
await origin.stop();
