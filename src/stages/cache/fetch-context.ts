import type { Limits } from '../../config/schema/index.js';
import type { HeaderList } from '../../http/headers.js';
import { type MemoryBudget, Reservation } from '../../memory/budget.js';
import type { BackendRuntime, RequestContext } from '../../request/backend.js';
import { Cancellation } from '../../request/cancellation.js';
import { memoryExhausted, ProxyError } from '../../request/errors.js';
import type { Exchange, SubRequestKind } from '../../request/exchange.js';
import { now } from '../../timing/clock.js';

export const CACHE_FETCH: SubRequestKind = { name: 'cache', countsAsUpstream: true };
/** How long a fetch that no client owns may take. */
export const UNOWNED_FETCH_MS = 5 * 60_000;

const FETCH_BYTES = 16 * 1024;
const WATCH_MS = 250;

export interface Supervised {
  watch(): void;
  /** Cancels the backend's work and fails those who wait for it. */
  stop(error: ProxyError): void;
}

/**
 * The request that the backend gets on a miss. Its attempts are the client's own, as on a route without a cache. If the
 * client's request ends first, they move to the record of a sub-request, and the fetch goes on as one.
 */
export class FetchContext implements RequestContext {
  exchange: Exchange;
  readonly body = undefined;
  readonly upgrade = undefined;
  readonly cancellation = new Cancellation();
  readonly limits: Limits;
  readonly budget: MemoryBudget;
  readonly runtime: BackendRuntime;
  private readonly clientHeaders: HeaderList;
  private readonly earlierAttempts: number;
  private endSubRequest: (() => void) | undefined = undefined;

  constructor(
    private readonly client: RequestContext,
    private readonly headers: HeaderList,
    private readonly fetch: Supervised,
  ) {
    ({ exchange: this.exchange, limits: this.limits, budget: this.budget, runtime: this.runtime } = client);
    this.clientHeaders = this.exchange.forwardHeaders;
    this.earlierAttempts = this.exchange.attempts.length;
    this.exchange.forwardHeaders = headers;
  }

  abort(error: ProxyError): void {
    if (!this.endSubRequest) this.client.abort(error);
    this.fetch.stop(error);
  }

  /** No more attempts will be made. Whatever serves the client next must not see the cache's own conditions. */
  restoreHeaders(): void {
    if (!this.endSubRequest) this.exchange.forwardHeaders = this.clientHeaders;
  }

  outliveClient(): void {
    const { exchange: parent, fetch } = this;
    this.restoreHeaders();
    const child = parent.forSubRequest(CACHE_FETCH, parent.method, parent.forwardTarget, this.headers);
    child.attempts = parent.attempts.slice(this.earlierAttempts);
    parent.attempts = parent.attempts.slice(0, this.earlierAttempts);
    this.exchange = child;
    const reservation = new Reservation(this.budget);
    const record = this.runtime.beginSubRequest(child, () => fetch.stop(new ProxyError('shutting_down')));
    const watcher = setInterval(() => {
      if (now() - child.start > UNOWNED_FETCH_MS) fetch.stop(new ProxyError('http_response_timeout'));
      else fetch.watch();
    }, WATCH_MS).unref();
    this.endSubRequest = () => {
      clearInterval(watcher);
      reservation.release();
      // The backend notes the end of its attempt only after it has ended the response.
      queueMicrotask(() => {
        child.status = child.lastAttempt?.status ?? 0;
        child.end = now();
        record();
      });
    };
    if (!reservation.resize(FETCH_BYTES + child.headMemory, 'request')) fetch.stop(memoryExhausted());
  }

  /** Called once, when the fetch is over. */
  finish(): void {
    this.restoreHeaders();
    this.endSubRequest?.();
  }
}
