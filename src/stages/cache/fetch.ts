import { findHeader, type HeaderList } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import type { Backend, Producer, ResponseSink } from '../../request/backend.js';
import { ProxyError } from '../../request/errors.js';
import { serveSafely } from '../../request/layer.js';
import { subRequest } from '../../request/sub-request.js';
import { now } from '../../timing/clock.js';
import { answer } from './answer.js';
import { Content } from './content.js';
import { Entry } from './entry.js';
import { CACHE_FETCH, FetchContext, type Supervised, UNOWNED_FETCH_MS } from './fetch-context.js';
import { Fill } from './fill.js';
import { type FetchOwner, Followers } from './followers.js';
import type { Lookup } from './lookup.js';
import { partHeaders } from './personal-headers.js';
import type { Reader } from './reader.js';
import type { PendingResponse } from './store.js';

/** RFC 5861 §4. */
const ERROR_STATUSES = new Set([500, 502, 503, 504]);

const supersedes = (status: number): boolean => status < 400 || status === 404 || status === 410;

/** One request to the backend on a miss or for a stale entry: it decides what becomes of the response. */
export class Fetch implements ResponseSink, PendingResponse, Supervised {
  producer: Producer | undefined = undefined;
  readonly url: string;
  readonly followers: Followers;
  /** `passing`: the response goes to its own client alone. */
  private state: 'waiting' | 'passing' | 'filling' | 'done' = 'waiting';
  /** The client whose request this is, until it has left or has its answer. */
  private client: Lookup | undefined = undefined;
  private context: FetchContext | undefined = undefined;
  private filling: { entry: Entry; fill: Fill; clientsReader: Reader | undefined } | undefined = undefined;
  private purged = false;
  private readonly started = now();

  /** `stale` is the entry to validate or replace. Others can follow a fetch that has a `sharedAs`. */
  constructor(
    private readonly cache: FetchOwner,
    private readonly lookup: Lookup,
    private readonly stale: Entry | undefined,
    sharedAs: string | undefined,
  ) {
    this.url = lookup.url;
    this.followers = new Followers(cache, lookup, sharedAs);
    stale?.content.hold();
    cache.store.track(this);
  }

  get waiting(): boolean {
    return this.state === 'waiting';
  }

  get takesPooledBuffers(): boolean {
    return this.state === 'passing' && this.client?.sink.takesPooledBuffers === true;
  }

  startForClient(backend: Backend): void {
    const { lookup } = this;
    const heldBytes = (): number => this.producer?.heldBytes ?? 0;
    this.client = lookup;
    this.context = new FetchContext(lookup.request, lookup.headersToValidate(this.stale), this);
    lookup.sink.producer = {
      resume: () => this.resume(),
      watch: () => this.watch(),
      cancel: (reason) => this.onClientGone(reason),
      get heldBytes() {
        return heldBytes();
      },
    };
    serveSafely(backend, this.context, this);
  }

  startInBackground(backend: Backend): void {
    const { request } = this.lookup;
    const what = { method: 'GET', target: request.exchange.forwardTarget, timeout: UNOWNED_FETCH_MS };
    subRequest(request, { ...CACHE_FETCH, ...what, backend, headers: this.lookup.headersToValidate(this.stale) }, this);
  }

  hint(status: number, headers: HeaderList): void {
    this.client?.sink.hint(status, headers);
  }

  send(head: ResponseHead, body: Buffer | undefined): void {
    if (this.waiting) this.begin(head, body ?? Buffer.alloc(0));
  }

  open(head: ResponseHead): void {
    if (this.waiting) this.begin(head, undefined);
  }

  write(chunk: Buffer): boolean {
    if (this.state === 'passing') return this.client?.sink.write(chunk) ?? false;
    if (this.state !== 'filling' || !this.filling) return false;
    const { fill } = this.filling;
    const hadOverflowed = fill.overflowed;
    const more = fill.write(chunk);
    if (fill.overflowed === hadOverflowed) return more;
    if (this.stale) this.cache.store.remove(this.stale);
    this.followers.sendOn();
    this.cache.store.setUnshared(this.lookup.sharingKey, 'too large');
    if (!fill.hasReaders) this.stop(undefined);
    return more;
  }

  end(trailers?: HeaderList): void {
    const { state, client, filling } = this;
    if (state === 'passing') {
      this.finish();
      return client?.sink.end(trailers);
    }
    if (state !== 'filling' || !filling) return;
    const { entry, fill, clientsReader } = filling;
    const { total, length } = entry.content;
    if (total !== undefined && (fill.overflowed || length < total))
      return this.fail(new ProxyError('http_response_incomplete', { cause: 'the body is not as long as announced' }));
    if (!fill.overflowed) this.complete(entry);
    fill.end(trailers, clientsReader);
    this.finish();
  }

  fail(error: ProxyError): void {
    const { state, client } = this;
    if (state === 'done') return;
    this.filling?.fill.fail(error);
    this.finish();
    this.followers.failed(error);
    if (state === 'passing') client?.sink.fail(error);
    else if (state === 'waiting' && client && !this.cache.answerStale(client, error)) this.cache.fail(client, error);
  }

  stop(error: ProxyError | undefined): void {
    if (this.state === 'done') return;
    this.producer?.cancel(error);
    this.context?.cancellation.cancel();
    if (error) this.fail(error);
    else this.finish();
  }

  resume(): void {
    if (this.state !== 'done') this.producer?.resume();
  }

  watch(): void {
    if (this.state !== 'done') this.producer?.watch?.();
  }

  purge(): void {
    this.purged = true;
    this.followers.close();
  }

  /** `body` is given when the response is whole. */
  private begin(head: ResponseHead, body: Buffer | undefined): void {
    const { cache, lookup, stale, client } = this;
    this.context?.restoreHeaders();
    if (stale && head.status === 304) return this.freshen(stale, head);
    if (stale && ERROR_STATUSES.has(head.status) && cache.staleFor(lookup, head.status)) {
      this.client = undefined;
      if (client) cache.answerStale(client, head.status);
      this.stop(undefined);
      return this.followers.failed(head.status);
    }
    const policy = cache.policyOf(lookup, head, this.started);
    const announced = findHeader(head.headers, 'content-length');
    const total = announced === undefined || head.status === 204 ? body?.length : Number(announced);
    const content = new Content(cache.store, total, cache.maxEntry);
    const isGet = !this.context || lookup.request.exchange.method === 'GET';
    const isSound = body === undefined ? total === undefined || Number.isInteger(total) : body.length === total;
    // Trying again at once would evict as much again for nothing.
    const overflowedLately = total === undefined && cache.store.whyUnshared(lookup.sharingKey) === 'too large';
    const isWanted = policy.storable && isGet && isSound && !overflowedLately;
    if (!isWanted || !content.reserve(total ?? 0)) return this.pass(head, body);

    const { shared, personal } = partHeaders(head.headers, policy.withheld, lookup.request.exchange);
    const entry = new Entry(lookup, { ...head, headers: shared }, policy, content);
    const fill = new Fill(content, this, (reader) => this.onReaderOver(reader));
    this.state = 'filling';
    this.filling = { entry, fill, clientsReader: undefined };
    if (body) {
      this.client = undefined;
      content.append(body);
      this.complete(entry);
    }
    const status = client && cache.report(client, 'miss', head.status, !this.purged);
    const reader = client && answer(client, entry, [...personal, 'Cache-Status', status as string]);
    if (body) return this.finish();
    this.filling.clientsReader = reader;
    fill.add(reader);
    this.followers.begin(entry, fill);
    if (!reader || reader.over) this.onClientGone(undefined);
  }

  private complete(entry: Entry): void {
    entry.content.finish();
    if (!this.purged) this.cache.store.add(entry, this.lookup.headers);
    this.followers.complete(entry);
  }

  private freshen(stale: Entry, { headers }: ResponseHead): void {
    const { cache, lookup, client } = this;
    const head = stale.updatedBy(headers);
    const isCurrent = cache.store.has(stale);
    cache.store.remove(stale);
    if (!head) {
      this.stop(undefined);
      if (client) cache.fetchWhole(client);
      return this.followers.retry();
    }
    const policy = cache.policyOf(lookup, head, this.started);
    const { shared, personal } = partHeaders(head.headers, policy.withheld, lookup.request.exchange);
    const entry = new Entry(lookup, { ...head, headers: shared }, policy, stale.content);
    if (policy.storable && isCurrent) cache.store.add(entry, lookup.headers);
    this.client = undefined;
    if (client) answer(client, entry, [...personal, 'Cache-Status', cache.report(client, 'revalidated', 304)]);
    if (policy.storable) this.followers.complete(entry);
    else this.followers.sendOn();
    this.stop(undefined);
  }

  private pass(head: ResponseHead, body: Buffer | undefined): void {
    const { client, stale } = this;
    this.state = 'passing';
    if (stale && supersedes(head.status)) this.cache.store.remove(stale);
    this.cache.store.untrack(this);
    this.followers.sendOn();
    if (!client) return this.stop(undefined);
    head.headers.push('Cache-Status', this.cache.report(client, 'miss', head.status));
    if (!body) return client.sink.open(head);
    this.finish();
    client.sink.send(head, body);
  }

  private onReaderOver(reader: Reader): void {
    if (reader === this.filling?.clientsReader || this.filling?.fill.overflowed) this.onClientGone(undefined);
  }

  /** The fetch goes on without its client for as long as its response may be of use to another. */
  private onClientGone(reason: ProxyError | undefined): void {
    const { state, client, filling } = this;
    if (state === 'done') return;
    const isUseful = filling
      ? !filling.fill.overflowed || filling.fill.hasReaders
      : state === 'waiting' && this.followers.areExpected;
    if (!isUseful) {
      this.client = undefined;
      return this.stop(reason);
    }
    if (!client || (filling?.clientsReader && !filling.clientsReader.over)) return;
    this.client = undefined;
    this.context?.outliveClient();
  }

  private finish(): void {
    if (this.state === 'done') return;
    this.state = 'done';
    this.followers.close();
    this.cache.store.untrack(this);
    this.filling?.entry.content.release();
    this.stale?.content.release();
    this.context?.finish();
  }
}
