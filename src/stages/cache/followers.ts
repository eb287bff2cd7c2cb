import type { ResponseHead } from '../../http/messages.js';
import type { ProxyError } from '../../request/errors.js';
import { now } from '../../timing/clock.js';
import { answer } from './answer.js';
import type { Entry } from './entry.js';
import type { Fill } from './fill.js';
import type { Lookup } from './lookup.js';
import type { Outcome } from './outcome.js';
import type { Policy } from './policy.js';
import type { CacheStore } from './store.js';
import { MAX_WAIT_MS, Waiters } from './waiters.js';

/** The proxy's error, or the backend's error status. */
export type Failure = ProxyError | number;

/** What a fetch and its followers need of their route's cache. */
export interface FetchOwner {
  readonly store: CacheStore;
  readonly maxEntry: number;
  /** The fetches that a request may follow. */
  readonly shared: Map<string, Followers>;
  policyOf(lookup: Lookup, head: ResponseHead, started: number): Policy;
  /** Looks the request up again. `vary` names the headers that have turned out to select a response. */
  dispatch(lookup: Lookup, vary?: readonly string[]): void;
  /** Fetches for the request, without regard to what is stored. */
  fetchWhole(lookup: Lookup): void;
  /** The entry that may stand in for the backend after this failure. */
  staleFor(lookup: Lookup, failure: Failure): Entry | undefined;
  /** Answers from that entry, and returns whether there was one. */
  answerStale(lookup: Lookup, failure: Failure): boolean;
  fail(lookup: Lookup, error: ProxyError): void;
  /** Records the outcome of a request that went to the backend, and returns its Cache-Status. */
  report(lookup: Lookup, outcome: Outcome, status: number, stored?: boolean): string;
  /** The same for a request that gets the response which another fetched. */
  reportCollapsed(lookup: Lookup, entry: Entry): string;
}

/** The other requests that want the response of one fetch (RFC 9111 §4). */
export class Followers {
  private readonly waiters = new Waiters((lookup) => this.goAlone(lookup));
  private arriving: { entry: Entry; fill: Fill; since: number } | undefined = undefined;

  constructor(
    private readonly cache: FetchOwner,
    private readonly leader: Lookup,
    private readonly sharedAs: string | undefined,
  ) {
    if (sharedAs !== undefined) cache.shared.set(sharedAs, this);
  }

  /** Whether any request waits for this fetch, or can still join it. */
  get areExpected(): boolean {
    return this.isOpen || !this.waiters.isEmpty;
  }

  private get isOpen(): boolean {
    return this.sharedAs !== undefined && this.cache.shared.get(this.sharedAs) === this;
  }

  add(lookup: Lookup): void {
    lookup.waits++;
    const { arriving } = this;
    if (!arriving) return this.waiters.add(lookup);
    const { entry, fill, since } = arriving;
    const mayNeverEnd = entry.content.total === undefined && now() - since > MAX_WAIT_MS;
    if (mayNeverEnd || entry.age >= entry.policy.lifetime) this.goAlone(lookup);
    else this.offer(lookup, entry, fill);
  }

  /** Stops further requests from joining. Those that already wait are not affected. */
  close(): void {
    if (this.isOpen) this.cache.shared.delete(this.sharedAs as string);
  }

  /** The response will be stored, and its body is on its way. */
  begin(entry: Entry, fill: Fill): void {
    if (!entry.policy.sentFresh) return this.dismiss();
    this.arriving = { entry, fill, since: now() };
    this.waiters.release((lookup) => this.offer(lookup, entry, fill));
  }

  complete(entry: Entry): void {
    if (!entry.policy.sentFresh) return this.dismiss();
    this.close();
    this.cache.store.setUnshared(this.leader.sharingKey, undefined);
    this.waiters.release((lookup) => this.offer(lookup, entry, undefined));
  }

  /** For a response that cannot be shared: the followers fetch for themselves, as do requests that come soon after. */
  sendOn(): void {
    // The answer to one client's range or condition says nothing of what others would get.
    if (this.isOpen) this.cache.store.setUnshared(this.leader.sharingKey, 'not reusable');
    this.dismiss();
  }

  /** A failure may be due to the leader's request, so each follower gets a stale entry or makes its own fetch. */
  failed(failure: Failure): void {
    this.waiters.release((lookup) => this.cache.answerStale(lookup, failure) || this.goAlone(lookup));
  }

  retry(): void {
    this.waiters.release((lookup) => this.cache.dispatch(lookup));
  }

  private dismiss(): void {
    this.arriving = undefined;
    this.close();
    this.waiters.release((lookup) => this.goAlone(lookup));
  }

  private offer(lookup: Lookup, entry: Entry, fill: Fill | undefined): void {
    const { age, policy } = entry;
    if (!lookup.selects(entry)) return this.cache.dispatch(lookup, policy.vary);
    if (lookup.refuses(entry, age)) return this.goAlone(lookup);
    // A body of unknown length may prove too large to store, and its readers would then be tied to the slowest of them.
    if (entry.content.total === undefined) return this.waiters.add(lookup);
    const lines = ['Age', String(Math.floor(age)), 'Cache-Status', this.cache.reportCollapsed(lookup, entry)];
    const reader = answer(lookup, entry, lines);
    fill?.add(reader);
  }

  private goAlone(lookup: Lookup): void {
    lookup.waits = Number.POSITIVE_INFINITY;
    this.cache.dispatch(lookup);
  }
}
