import { detach } from '../../memory/detach.js';
import type { Resource } from '../../services/resources.js';
import { now } from '../../timing/clock.js';
import { type Claim, type Limiter, SLACK_MS } from './limiter.js';

const SWEEP_MS = 60_000;

/** One limit's buckets, in two generations: when the young one is full the old one goes, and with it the least recently used. */
class Buckets {
  /** When every bucket will be full. */
  fullAt = 0;
  private young = new Map<string, number>();
  private old = new Map<string, number>();

  constructor(private readonly maxKeys: number) {}

  get(key: string): number {
    const time = this.young.get(key);
    if (time !== undefined) return time;
    const earlier = this.old.get(key);
    // Being refused counts as use, or a client could have its empty bucket forgotten.
    if (earlier !== undefined) this.set(key, earlier);
    return earlier ?? 0;
  }

  set(key: string, time: number): void {
    const known = this.young.has(key);
    if (!known && this.young.size >= this.maxKeys / 2) {
      this.old = this.young;
      this.young = new Map();
    }
    // A key that was cut from a query or a cookie would keep all of that text alive, so a new one is copied.
    this.young.set(known ? key : detach(key), time);
    this.fullAt = Math.max(this.fullAt, time);
  }
}

/** The buckets of one instance. With workers it lives in the primary, so that a limit holds for all of them together. */
export class LocalLimiter implements Limiter, Resource {
  private readonly limits = new Map<string, Buckets>();
  private readonly timer = setInterval(() => this.sweep(), SWEEP_MS).unref();

  take(claims: Claim[]): number {
    const time = now();
    let wait = 0;
    const grants = claims.map((claim) => {
      const buckets = this.limits.get(claim.limit) ?? new Buckets(claim.maxKeys);
      this.limits.set(claim.limit, buckets);
      const fullAt = Math.max(time, ...claim.read.map((key) => buckets.get(key))) + claim.costMs;
      wait = Math.max(wait, fullAt - time - claim.capacityMs);
      return { buckets, keys: claim.write, fullAt };
    });
    if (wait > SLACK_MS) return wait;
    for (const { buckets, keys, fullAt } of grants) {
      for (const key of keys) buckets.set(key, Math.max(fullAt, buckets.get(key)));
    }
    return 0;
  }

  close(): void {
    clearInterval(this.timer);
  }

  /** A full bucket is the same as none, so this forgets nothing, and frees the limits that a reload removed. */
  private sweep(): void {
    for (const [limit, buckets] of this.limits) if (buckets.fullAt < now()) this.limits.delete(limit);
  }
}
