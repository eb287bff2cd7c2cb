import { setTimeout as sleep } from 'node:timers/promises';
import { family } from './machine.js';

/** Short against the seconds over which a shared host's speed drifts, and long against the refilling of the caches. */
const TURN_MS = 200;
/** For the load generators to start and connect. */
const START_MS = 100;

/**
 * Loads all the programs at once, but lets only one run at a time, so that each has the core to itself and all meet the
 * same machine. Each gets about `seconds`; its result has the time that it did get.
 */
export async function takingTurns(programs, seconds, load) {
  const families = programs.map(({ pid }) => family(pid));
  const signal = (pids, name) => {
    for (const pid of pids) process.kill(pid, name);
  };
  const resumeAll = () => signal(families.flat(), 'SIGCONT');
  const milliseconds = programs.map(() => 0);
  let over = false;

  // A stopped worker would not notice that its primary has gone.
  process.prependListener('exit', resumeAll);
  signal(families.flat(), 'SIGSTOP');
  const loads = programs.map((program) => load(program, seconds * programs.length));
  const firstEnd = Promise.race(loads.map((one) => one.catch(() => {}))).then(() => {
    over = true;
  });
  await sleep(START_MS);
  for (let turn = 0; !over; turn = (turn + 1) % programs.length) {
    const begun = performance.now();
    signal(families[turn], 'SIGCONT');
    await Promise.race([sleep(TURN_MS), firstEnd]);
    signal(families[turn], 'SIGSTOP');
    milliseconds[turn] += performance.now() - begun;
  }
  // They stay stopped until the last load has ended, so that no request is counted without its time.
  const results = await Promise.all(loads).finally(resumeAll);
  process.off('exit', resumeAll);
  return results.map((result, index) => ({ ...result, seconds: milliseconds[index] / 1000 }));
}
