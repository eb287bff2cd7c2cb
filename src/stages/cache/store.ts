import type * as Lru from 'lru-cache';
import type { HeaderList } from '../../http/headers.js';
import { detach } from '../../memory/detach.js';
import type { Metrics, Series } from '../../metrics/registry.js';
import type { Purge, PurgeTargets } from '../../services/purges.js';
import type { Resource } from '../../services/resources.js';
import { lazy } from '../../system/lazy.js';
import type { CacheMemory } from './content.js';
import { Entry } from './entry.js';
import { isPurged } from './urls.js';

const lru = lazy<typeof Lru>('lru-cache');

/** A look-up compares a request with each variant of its key. */
const MAX_VARIANTS = 32;
/** How long requests do not wait for each other after an answer that could not be shared. */
const UNSHARED_MS = 30_000;
const MAX_UNSHARED_BYTES = 1024 * 1024;
const UNSHARED_KEY_BYTES = 100;

type Unshared = 'not reusable' | 'too large';

/** A fetch whose response may yet be stored. */
export interface PendingResponse {
  readonly url: string;
  /** Its response must not be stored, nor given to a request that comes later. */
  purge(): void;
}

/** The stored responses of one worker, for all routes. It outlasts a reload. */
export class CacheStore implements Resource, CacheMemory {
  private used = 0;
  private limit = 0;
  /** The variants of each key, newest first. */
  private readonly byKey = new Map<string, Entry[]>();
  private readonly byUrl = new Map<string, Set<Entry | PendingResponse>>();
  /** Only the order is left to the library, since fills and readers take memory too and the limit can change. */
  private readonly recency = new (lru().LRUCache)<Entry, Entry>({
    maxSize: Number.MAX_SAFE_INTEGER,
    sizeCalculation: () => 1,
    dispose: (entry) => this.forget(entry),
  });
  private readonly unshared = new (lru().LRUCache)<string, Unshared>({
    maxSize: MAX_UNSHARED_BYTES,
    sizeCalculation: (_, key) => key.length + UNSHARED_KEY_BYTES,
    ttl: UNSHARED_MS,
  });
  private readonly evictions: Series;
  private readonly purged: Series;

  constructor(
    private readonly metrics: Metrics,
    private readonly targets: PurgeTargets,
  ) {
    const counter = (name: string, help: string): Series => metrics.counter({ name, help, labels: [] }).with();
    this.evictions = counter('tracegate_cache_evictions_total', 'Stored responses removed to make room.');
    this.purged = counter('tracegate_cache_purged_total', 'Stored responses removed by a purge or an unsafe request.');
    targets.stores = this.purge;
  }

  setLimit(bytes: number): void {
    this.limit = bytes;
    this.take(0);
  }

  take(bytes: number): boolean {
    if (bytes > this.limit) return false;
    while (this.used + bytes > this.limit) {
      if (!this.recency.pop()) return false;
      this.evictions.add();
    }
    this.used += bytes;
    return true;
  }

  giveBack(bytes: number): void {
    this.used -= bytes;
  }

  variants(key: string): readonly Entry[] | undefined {
    return this.byKey.get(key);
  }

  has(entry: Entry): boolean {
    return this.recency.has(entry);
  }

  markUsed(entry: Entry): void {
    this.recency.get(entry);
  }

  /** The entry takes the place of those that its request's headers select. */
  add(entry: Entry, requestHeaders: HeaderList): void {
    for (const old of this.byKey.get(entry.key) ?? []) if (old.matches(requestHeaders)) this.remove(old);
    const oldest = this.byKey.get(entry.key)?.[MAX_VARIANTS - 1];
    if (oldest) this.remove(oldest);
    if (!this.take(entry.size)) return;
    entry.content.hold();
    this.byKey.set(entry.key, [entry, ...(this.byKey.get(entry.key) ?? [])]);
    this.recency.set(entry, entry);
    this.track(entry);
  }

  remove(entry: Entry): void {
    this.recency.delete(entry);
  }

  /** Indexes an entry or a fetch by its URL, so that purges find it. */
  track(item: Entry | PendingResponse): void {
    this.byUrl.set(item.url, (this.byUrl.get(item.url) ?? new Set()).add(item));
  }

  untrack(item: Entry | PendingResponse): void {
    const items = this.byUrl.get(item.url);
    if (items?.delete(item) && items.size === 0) this.byUrl.delete(item.url);
  }

  /** Why a recent answer for this key could not be given to those who waited for it. */
  whyUnshared(key: string): Unshared | undefined {
    return this.unshared.get(key);
  }

  setUnshared(key: string, why: Unshared | undefined): void {
    if (why) this.unshared.set(detach(key), why);
    else this.unshared.delete(key);
  }

  measure(): void {
    const gauge = (name: string, help: string, value: number): void =>
      this.metrics.reading({ name, help, labels: [] }).with().add(value);
    gauge('tracegate_cache_bytes', 'Bytes that the cache holds.', this.used);
    gauge('tracegate_cache_limit_bytes', 'The limit on bytes that the cache holds.', this.limit);
    gauge('tracegate_cache_entries', 'Stored responses.', this.recency.size);
  }

  close(): void {
    this.recency.clear();
    if (this.targets.stores === this.purge) this.targets.stores = undefined;
  }

  private readonly purge = (purges: Purge[]): number => {
    const before = this.recency.size;
    for (const purge of purges) {
      const isOneUrl = !purge.isPrefix && !purge.url.startsWith('/');
      for (const url of isOneUrl ? [purge.url] : this.byUrl.keys()) {
        if (!isPurged(purge, url)) continue;
        for (const item of [...(this.byUrl.get(url) ?? [])]) {
          if (item instanceof Entry) this.remove(item);
          else item.purge();
        }
      }
    }
    this.purged.add(before - this.recency.size);
    return before - this.recency.size;
  };

  private forget(entry: Entry): void {
    const others = this.byKey.get(entry.key)?.filter((other) => other !== entry) ?? [];
    if (others.length > 0) this.byKey.set(entry.key, others);
    else this.byKey.delete(entry.key);
    this.untrack(entry);
    this.giveBack(entry.size);
    entry.content.release();
  }
}
