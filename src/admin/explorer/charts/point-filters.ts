import type { Params } from '../place.js';

/** No bucket of the latency histogram ends at more than this many times its start, but for the first, from 0 to 1 ms. */
const WIDEST_BUCKET = 2.5;

/** The filters for the requests that a point counts, widened to whole seconds. */
export function endedDuring({ time, secs }: { time: number; secs: number }): Params {
  const iso = (second: number) => new Date(second * 1000).toISOString().replace('.000', '');
  return { since: iso(Math.floor(time / 1000 - secs)), until: iso(Math.ceil(time / 1000)) };
}

/** A percentile is an estimate within a bucket, so the requests behind it may be as quick as that bucket's start. */
export function slowAs(percentileSecs: number): Params {
  const ms = Math.floor((percentileSecs * 1000) / WIDEST_BUCKET);
  return ms > 0 ? { minDuration: `${ms}ms` } : {};
}
