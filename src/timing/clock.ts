/** Durations come from the monotonic clock; `wallTime` places a reading of it on the calendar. */

// The global of the same name is a getter, which would run for every reading.
import { performance } from 'node:perf_hooks';

/** Date.now() has whole milliseconds, so smaller differences are rounding, not a change of the system clock. */
const DRIFT_MS = 20;

/** Node fires a timer at once if its delay is longer than this. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

let offset = performance.timeOrigin;

export function now(): number {
  return performance.now();
}

/** Milliseconds since 1970, with a fraction, for a reading that was just taken. Follows steps of the system clock. */
export function wallTime(reading: number): number {
  const actual = Date.now() - reading;
  if (Math.abs(actual - offset) > DRIFT_MS) offset = actual;
  return reading + offset;
}

/** Makes a formatter of times (milliseconds since 1970) that reuses its last text within each period of `stepMs`. */
export function cachedPer(stepMs: number, format: (date: Date) => string): (time: number) => string {
  let step = 0;
  let text = '';
  return (time) => {
    if (Math.floor(time / stepMs) !== step) {
      step = Math.floor(time / stepMs);
      text = format(new Date(step * stepMs));
    }
    return text;
  };
}

/** Waits for `work`, but no longer than `ms`. Resolves to whether it settled in time. */
export async function within(ms: number, work: Promise<unknown>): Promise<boolean> {
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<boolean>((resolve) => {
    timer = setTimeout(resolve, Math.min(ms, MAX_TIMER_MS), false);
  });
  const settled = (): boolean => true;
  const inTime = await Promise.race([work.then(settled, settled), deadline]);
  clearTimeout(timer);
  return inTime;
}
