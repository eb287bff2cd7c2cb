import { createReadStream, truncateSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { CONNECTIONS } from './load.js';
import { cpuSeconds } from './machine.js';
import { takingTurns } from './turns.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '7' },
    seconds: { type: 'string', default: '4' },
    against: { type: 'string', multiple: true, default: [] },
  },
});

const FIRST_WARM_SECONDS = 6;
const WARM_SECONDS = 1;
/** For the last log lines to be written. */
const SETTLE_MS = 300;

export const OPTIONS = { ...values, rounds: Number(values.rounds), seconds: Number(values.seconds) };

/** Words on the command line pick the entries whose names contain them. */
export const chosen = (name) =>
  positionals.length === 0 || positionals.some((word) => name.toLowerCase().includes(word.toLowerCase()));

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length / 2)];
export const whole = (number) => Math.round(number).toLocaleString('en-US');

export function printTable(...rows) {
  const [head, ...body] = rows.map((cells) => `| ${cells.join(' | ')} |`);
  console.log([head, `|${rows[0].map((_, i) => (i === 0 ? ' --- |' : ' ---: |')).join('')}`, ...body, ''].join('\n'));
}

async function countLines(path) {
  let lines = 0;
  for await (const chunk of createReadStream(path))
    for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) lines++;
  return lines;
}

/** A run counts only with no errors, a log line per request, and two spans per line where they are exported. */
async function verify(name, proxy, result, spansBefore) {
  const faults = result.errors > 0 ? [`${result.errors} errors`] : [];
  if (proxy.log) {
    const lines = await countLines(proxy.log);
    truncateSync(proxy.log);
    // The requests under way when the load stops are logged, but the load does not count them.
    if (lines < result.requests || lines > result.requests + CONNECTIONS * 2) faults.push(`${lines} log lines`);
    const spans = proxy.spans && (await proxy.spans()) - spansBefore;
    if (proxy.spans && spans !== lines * 2) faults.push(`${spans} spans for ${lines} lines`);
  }
  if (faults.length > 0)
    throw new Error(`${name}: ${result.requests} requests, but ${faults.join(' and ')}\n${proxy.output}`);
}

/** `run` loads the entries' proxies and gives a result for each. These come back verified, with their CPU time. */
async function measure(entries, run) {
  const proxies = entries.map(([, proxy]) => proxy);
  const spansBefore = await Promise.all(proxies.map((proxy) => proxy.spans?.()));
  const cpuBefore = proxies.map(({ pid }) => cpuSeconds(pid));
  const results = await run(proxies);
  await sleep(SETTLE_MS);
  await Promise.all(proxies.map((proxy) => proxy.flushed?.()));
  const cpu = proxies.map(({ pid }, i) => cpuSeconds(pid) - cpuBefore[i]);
  for (const [i, [name, proxy]] of entries.entries()) await verify(name, proxy, results[i], spansBefore[i]);
  return results.map((result, i) => ({
    ...result,
    rate: result.requests / result.seconds,
    cpuMicros: (cpu[i] / result.requests) * 1e6,
  }));
}

/** After a round of warming up, each proxy's results by name. `round` gives one for each entry. */
async function inRounds(proxies, round) {
  const entries = Object.entries(proxies);
  const rounds = [];
  await round(entries, FIRST_WARM_SECONDS);
  while (rounds.length < OPTIONS.rounds) rounds.push(await round(entries, OPTIONS.seconds));
  return Object.fromEntries(entries.map(([name], i) => [name, rounds.map((results) => results[i])]));
}

/** For throughput. */
export const compareInTurns = (proxies, load) =>
  inRounds(proxies, (entries, seconds) => measure(entries, (all) => takingTurns(all, seconds, load)));

/** For latency, which a pause would spoil: in each round, one proxy runs after the other. */
export const compareInSequence = (proxies, load) =>
  inRounds(proxies, async (entries, seconds) => {
    const results = [];
    for (const entry of entries) {
      const alone = (time) => measure([entry], async ([proxy]) => [await load(proxy, time)]);
      // While it waited, its upstream connections closed and its memory went cold.
      await alone(WARM_SECONDS);
      results.push(...(await alone(seconds)));
    }
    return results;
  });

export const medianOf = (runs, key) => median(runs.map((run) => run[key]));
export const range = (numbers, digits) =>
  [Math.min, Math.max].map((pick) => pick(...numbers).toFixed(digits)).join('–');

/** Each round's own ratio, which a machine whose speed drifts disturbs less than a ratio of medians. */
export const ratios = (runs, base) => runs.map(({ rate }, round) => rate / base[round].rate);

/** Rates as ratios to the entry `base`, the first unless it is named. */
export function printThroughput(title, results, base = Object.keys(results)[0]) {
  const row = ([name, runs]) => [
    name,
    median(ratios(runs, results[base])).toFixed(2),
    name === base ? '' : range(ratios(runs, results[base]), 2),
    whole(medianOf(runs, 'rate')),
    medianOf(runs, 'cpuMicros').toFixed(1),
  ];
  printTable([title, 'Ratio', 'Range', 'Requests/s', 'CPU µs/request'], ...Object.entries(results).map(row));
}

export const stopAll = (proxies) =>
  Promise.all(Object.values(proxies).flatMap((proxy) => proxy.stop().then(() => proxy.sink?.stop())));

/** CPU time per request, and its inverse as a ratio to the first entry's. */
export function printCpu(title, results) {
  const [base] = Object.values(results);
  const row = ([name, runs]) => {
    const each = runs.map(({ cpuMicros }, round) => base[round].cpuMicros / cpuMicros);
    return [name, median(each).toFixed(3), runs === base ? '' : range(each, 2), medianOf(runs, 'cpuMicros').toFixed(1)];
  };
  printTable([title, 'Ratio', 'Range', 'CPU µs/request'], ...Object.entries(results).map(row));
}
