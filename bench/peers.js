// npm run bench:peers [-- WORDS --rounds N --seconds N --against CHECKOUT]: Tracegate beside other proxies, in one run.
import {
  chosen,
  compareInSequence,
  compareInTurns,
  medianOf,
  OPTIONS,
  printTable,
  printThroughput,
  range,
  stopAll,
  whole,
} from './lib/compare.js';
import * as contenders from './lib/contenders.js';
import { fixedRate, wrk } from './lib/load.js';
import { installPeers, prepare } from './lib/machine.js';

/** Whose latency is compared, and at a rate that they all keep up with. */
const TIMED = /^(nginx|Tracegate|@fastify)/;
const RATE = 2000;
const BASE = 'nginx, the same JSON log';

const CONTENDERS = {
  'HAProxy, logging': contenders.haproxy,
  [BASE]: contenders.nginx,
  'node:http and undici alone': contenders.bareLoop,
  'Tracegate, default': contenders.tracegate,
  'Tracegate, everything sampled': contenders.tracegateSampled,
  ...Object.fromEntries(
    OPTIONS.against.map((root) => [`Tracegate in ${root}`, (to) => contenders.tracegate(to, {}, { root })]),
  ),
  '@fastify/http-proxy, no telemetry': contenders.fastify,
  'Caddy, log and metrics': contenders.caddy,
  'http-proxy-3, OTel, pino, prom-client, all sampled': contenders.assembled,
};

prepare('wrk', 'nginx', 'haproxy', 'caddy');
installPeers();

const origin = await contenders.origin();
const proxies = {};
for (const [name, launch] of Object.entries(CONTENDERS))
  if (name === BASE || name.startsWith('Tracegate in ') || chosen(name)) proxies[name] = await launch(origin);

// wrk's clock runs on while a proxy waits for its turn.
const results = await compareInTurns(proxies, ({ url }, seconds) => wrk(url, seconds, { timeout: '60s' }));
printThroughput('Throughput', results, BASE);

const timed = Object.fromEntries(Object.entries(proxies).filter(([name]) => TIMED.test(name)));
const { direct, ...latencies } = await compareInSequence({ direct: origin, ...timed }, ({ port }, seconds) =>
  fixedRate(port, seconds, RATE),
);
printTable(
  [`Latency at ${whole(RATE)} requests/s, in ms`, 'p50', 'Added at p50', 'p99', 'Range of p99'],
  ...Object.entries({ 'The origin alone': direct, ...latencies }).map(([name, runs]) => {
    const [p50, p99] = [medianOf(runs, 'p50'), medianOf(runs, 'p99')];
    const spread = range(
      runs.map((run) => run.p99),
      1,
    );
    return [name, ...[p50, p50 - medianOf(direct, 'p50'), p99].map((ms) => ms.toFixed(2)), spread];
  }),
);

await stopAll({ ...proxies, origin });
