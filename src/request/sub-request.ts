/** The one way for the proxy to make a request of its own on behalf of a client's. */
import type { Limits } from '../config/schema/index.js';
import type { HeaderList } from '../http/headers.js';
import type { ResponseHead } from '../http/messages.js';
import { type MemoryBudget, Reservation } from '../memory/budget.js';
import { now } from '../timing/clock.js';
import type { Backend, BackendRuntime, Body, Producer, RequestContext, ResponseSink } from './backend.js';
import { Cancellation } from './cancellation.js';
import { memoryExhausted, ProxyError } from './errors.js';
import type { Exchange, SubRequestKind } from './exchange.js';
import { serveSafely } from './layer.js';

/** What a sub-request costs besides its text and body: its objects and its connection. */
const SUB_REQUEST_BYTES = 8 * 1024;
const WATCH_MS = 250;

export interface SubRequestOptions extends SubRequestKind {
  backend: Backend;
  method: string;
  /** The path and query. */
  target: string;
  /** Without framing and trace headers, which each attempt adds. */
  headers: HeaderList;
  body?: Body;
  /** For all of it, from the wait for a connection to the last byte of the response. */
  timeout: number;
  /** Cancels it. Without one it may outlast the client's request. */
  cancellation?: Cancellation;
}

/** Stands between the backend and the caller's sink, to see the sub-request end however it does. */
class SubRequest implements RequestContext, ResponseSink {
  producer: Producer | undefined = undefined;
  readonly exchange: Exchange;
  readonly body: Body | undefined;
  readonly upgrade = undefined;
  readonly limits: Limits;
  readonly budget: MemoryBudget;
  readonly runtime: BackendRuntime;
  readonly cancellation = new Cancellation();
  private readonly reservation: Reservation;
  private readonly deadline: NodeJS.Timeout;
  private readonly watcher = setInterval(() => this.producer?.watch?.(), WATCH_MS).unref();
  private readonly record: () => void;

  constructor(
    parent: RequestContext,
    private readonly options: SubRequestOptions,
    private readonly sink: ResponseSink,
  ) {
    ({ limits: this.limits, budget: this.budget, runtime: this.runtime } = parent);
    this.exchange = parent.exchange.forSubRequest(options, options.method, options.target, options.headers);
    this.body = options.body;
    this.reservation = new Reservation(this.budget);
    this.deadline = setTimeout(() => this.fail(new ProxyError('http_response_timeout')), options.timeout);
    this.record = this.runtime.beginSubRequest(this.exchange, () => this.fail(new ProxyError('shutting_down')));
    sink.producer = {
      resume: () => this.producer?.resume(),
      cancel: (reason) => this.cancel(reason),
    };
  }

  get waiting(): boolean {
    return this.exchange.status === 0 && !this.over;
  }

  private get over(): boolean {
    return this.exchange.end !== 0;
  }

  start(): void {
    const { backend, cancellation } = this.options;
    cancellation?.onCancel(() => this.fail(new ProxyError('client_closed')));
    if (this.over) return;
    if (!this.reservation.resize(SUB_REQUEST_BYTES + this.exchange.headMemory, 'request'))
      return this.fail(memoryExhausted());
    serveSafely(backend, this, this);
  }

  hint(): void {}

  send(head: ResponseHead, body: Buffer | undefined): void {
    if (!this.waiting) return;
    this.exchange.status = head.status;
    this.finish();
    this.sink.send(head, body);
  }

  open(head: ResponseHead): void {
    if (!this.waiting) return;
    this.exchange.status = head.status;
    this.sink.open(head);
  }

  write(chunk: Buffer): boolean {
    return !this.over && this.sink.write(chunk);
  }

  end(trailers?: HeaderList): void {
    if (this.over) return;
    this.finish();
    this.sink.end(trailers);
  }

  fail(error: ProxyError): void {
    if (this.over) return;
    this.cancel(error);
    this.sink.fail(error);
  }

  abort(error: ProxyError): void {
    this.fail(error);
  }

  private cancel(reason: ProxyError | undefined): void {
    if (this.over) return;
    this.exchange.error = reason;
    this.producer?.cancel(reason);
    this.finish();
    this.cancellation.cancel();
  }

  private finish(): void {
    this.exchange.end = now();
    clearTimeout(this.deadline);
    clearInterval(this.watcher);
    this.reservation.release();
    this.record();
  }
}

/**
 * Has a backend answer into `sink`. Each attempt gets a CLIENT span under the request's SERVER span, but is none of the
 * request's own attempts. Returns the sub-request's record.
 */
export function subRequest(parent: RequestContext, options: SubRequestOptions, sink: ResponseSink): Exchange {
  const request = new SubRequest(parent, options, sink);
  request.start();
  return request.exchange;
}
