import type { Limits } from '../config/schema/index.js';
import { findHeader, type HeaderList } from '../http/headers.js';
import { hasContent, type ResponseHead } from '../http/messages.js';
import { type MemoryBudget, Reservation } from '../memory/budget.js';
import { now } from '../timing/clock.js';
import type { Upgrade } from './backend.js';
import type { BodySender, RequestBody } from './body.js';
import { Cancellation } from './cancellation.js';
import { memoryExhausted, ProxyError } from './errors.js';
import type { Exchange, StageRun } from './exchange.js';
import { type ClientWriter, ResponsePipeline } from './response-pipeline.js';
import type { Runtime } from './runtime.js';
import type { Stage } from './stage.js';

/** What a request costs besides its text: its objects, and the sockets and parsers on both sides. */
const REQUEST_BYTES = 24 * 1024;
/** A head is held as it was parsed, as it is forwarded, and as it is written. */
const HEAD_COPIES = 3;
/** A piece that waits keeps more alive than itself: the rest of its buffer, and its copies in TLS and HTTP/2. */
const WAITING_FACTOR = 3;
/** A whole body up to this size is covered by `REQUEST_BYTES`. */
const SMALL_BODY_BYTES = 4096;
/** A larger whole body is written in pieces, since one write shows no progress until its last byte has left. */
const MAX_WRITE_BYTES = 256 * 1024;

/**
 * A client's request in progress, from its parsed head until it is recorded. A subclass per protocol does the writing.
 */
export abstract class ActiveRequest implements ClientWriter, BodySender {
  /** Set when the request was turned down before it began. It is still identified, traced and recorded like any other. */
  refusal: ProxyError | undefined = undefined;
  begun = false;
  body: RequestBody | undefined = undefined;
  upgrade: Upgrade | undefined = undefined;
  readonly response: ResponsePipeline = new ResponsePipeline(this);
  readonly cancellation = new Cancellation();
  /** Set when the request has been routed. */
  finishStages: readonly Stage[] | undefined = undefined;
  /** Set for a backend that is timed as a stage. */
  backendRun: StageRun | undefined = undefined;
  /** `ended`: all of the response has been written. `finished`: it has left, or never will, and is recorded. */
  protected state: 'waiting' | 'streaming' | 'ended' | 'finished' = 'waiting';
  /** When the client was last given more than it could take; 0 while it keeps up. */
  private blockedSince = 0;
  /** The response's Content-Length, or NaN. */
  private announced = Number.NaN;
  /** A large whole body, of which `exchange.bytesSent` bytes have been written. */
  private largeBody: Buffer | undefined = undefined;
  private readonly reservation: Reservation;

  constructor(
    readonly exchange: Exchange,
    readonly runtime: Runtime,
  ) {
    this.reservation = new Reservation(runtime.budget);
  }

  abstract sendContinue(): void;
  abstract pauseBody(paused: boolean): void;
  /** Relays an informational response, if this protocol's clients cope with them. */
  abstract hint(status: number, headers: HeaderList): void;
  /** What has been written and has yet to leave. */
  protected abstract get unsentBytes(): number;
  /** `writeWhole` and `writeHead` throw when the protocol cannot carry the head. */
  protected abstract writeWhole(head: ResponseHead, body: Buffer | undefined): void;
  protected abstract writeHead(head: ResponseHead): void;
  /** Returns false when the client cannot take more. `drained` is called once it can. */
  protected abstract writeBody(chunk: Buffer): boolean;
  protected abstract writeEnd(trailers: HeaderList | undefined): void;
  /** Breaks the response off, so that the client cannot take it for complete. */
  protected abstract reset(): void;
  /** The request no longer occupies its connection. */
  protected abstract release(): void;

  get limits(): Limits {
    return this.runtime.limits;
  }

  get budget(): MemoryBudget {
    return this.runtime.budget;
  }

  /** The client has had nothing of a final response yet. */
  get unanswered(): boolean {
    return this.state === 'waiting';
  }

  get sentAll(): boolean {
    return false;
  }

  get mayPause(): boolean {
    return !this.response.waiting || this.exchange.isGrpc;
  }

  /** Counts the request against the budget. Returns whether there was room. */
  admit(): boolean {
    if (!this.reservation.resize(this.baseBytes, 'request')) return false;
    this.body?.admit();
    return true;
  }

  sendWhole(head: ResponseHead, body: Buffer | undefined): void {
    const content = this.announce(head) ? body : undefined;
    const length = content?.length ?? 0;
    if (length !== this.announced && this.announced >= 0)
      throw new Error('the body is not as long as its Content-Length');
    if (length > MAX_WRITE_BYTES) {
      this.sendHead(head);
      this.largeBody = content;
      this.body?.discard();
      return this.drained();
    }
    this.writeWhole(head, content);
    this.exchange.status = head.status;
    this.exchange.bytesSent = length;
    this.ended();
    if (length > SMALL_BODY_BYTES) this.account();
  }

  sendHead(head: ResponseHead): void {
    this.announce(head);
    this.writeHead(head);
    this.exchange.status = head.status;
    this.state = 'streaming';
  }

  sendPiece(chunk: Buffer): boolean {
    if (this.state !== 'streaming') return false;
    if (this.exchange.bytesSent + chunk.length > this.announced) {
      this.abort(new ProxyError('http_protocol_error', { cause: 'the body is longer than its Content-Length' }));
      return false;
    }
    this.exchange.bytesSent += chunk.length;
    const more = this.writeBody(chunk);
    if (!more) this.blockedSince ||= now();
    return this.account() && more;
  }

  sendEnd(trailers: HeaderList | undefined): void {
    if (this.state !== 'streaming') return;
    if (this.exchange.bytesSent < this.announced)
      return this.abort(
        new ProxyError('http_response_incomplete', { cause: 'the body is shorter than its Content-Length' }),
      );
    if (trailers) this.noteGrpcStatus(trailers);
    this.writeEnd(trailers);
    this.ended();
  }

  /** Fails the request for a cause outside its stages and backend, whose work is then no longer wanted. */
  fail(error: ProxyError): void {
    if (!this.begun) this.refusal ??= error;
    else if (this.state === 'waiting' || this.state === 'streaming') {
      this.response.fail(error);
      this.cancellation.cancel();
    }
  }

  abort(error: ProxyError): void {
    if (this.state === 'finished') return;
    this.exchange.error ??= error;
    this.exchange.status ||= error.status;
    this.state = 'ended';
    this.response.cancel(error);
    this.body?.abandon();
    this.cancellation.cancel();
    this.finish();
    this.reset();
  }

  /** An upgrade has succeeded. The request ends here; the connection goes on. */
  switchProtocols(headers: HeaderList): void {
    this.response.editUpgradeHeaders(headers);
    this.exchange.status = 101;
    this.body?.discard();
    this.finish();
  }

  /** The client has taken what was written. */
  drained(): void {
    if (this.state !== 'streaming') return;
    this.blockedSince = 0;
    if (this.largeBody) this.sendMoreOf(this.largeBody);
    else this.response.resume();
  }

  clientLeft(): void {
    if (this.state !== 'finished') this.abort(new ProxyError('client_closed'));
  }

  /** Called a few times a second, which costs less than a timer for each request. */
  watch(time: number): void {
    this.response.watch(this.blockedSince !== 0);
    if (this.blockedSince !== 0 && time - this.blockedSince > this.limits.sendTimeout)
      this.abort(new ProxyError('client_too_slow'));
    if (this.begun && !this.response.waiting) this.account();
  }

  /** Ends and records the request. Every request gets here exactly once, whatever its outcome. */
  protected finish(): void {
    if (this.state === 'finished') return;
    this.state = 'finished';
    this.exchange.end = now();
    this.largeBody = undefined;
    this.reservation.release();
    this.release();
    if (this.finishStages) for (const stage of this.finishStages) stage.finish?.(this.exchange);
    this.runtime.finish(this.exchange);
  }

  private sendMoreOf(body: Buffer): void {
    const { exchange } = this;
    let more = true;
    while (more && exchange.bytesSent < body.length)
      more = this.sendPiece(body.subarray(exchange.bytesSent, exchange.bytesSent + MAX_WRITE_BYTES));
    if (exchange.bytesSent === body.length) this.sendEnd(undefined);
  }

  private get baseBytes(): number {
    return REQUEST_BYTES + this.exchange.headMemory * HEAD_COPIES;
  }

  /**
   * Reserves memory for the bytes that wait for a slow client. Returns false if the request had ended already, or ends
   * now because the budget is full.
   */
  private account(): boolean {
    if (this.state === 'finished') return false;
    // A request that was refused for want of room has no reservation, and its short answer must still go out.
    if (this.reservation.bytes === 0) return true;
    const waiting = (this.unsentBytes + this.response.heldBytes) * WAITING_FACTOR + (this.largeBody?.length ?? 0);
    if (this.reservation.resize(this.baseBytes + waiting, 'response')) return true;
    this.abort(memoryExhausted());
    return false;
  }

  /** Notes what the head promises. Returns whether content follows it. */
  private announce({ status, headers }: ResponseHead): boolean {
    const follows = hasContent(this.exchange.method, status);
    this.announced = follows ? Number(findHeader(headers, 'content-length') ?? Number.NaN) : Number.NaN;
    this.noteGrpcStatus(headers);
    return follows;
  }

  private ended(): void {
    this.state = 'ended';
    this.blockedSince = now();
    if (this.backendRun) this.backendRun.end ||= this.blockedSince;
    this.body?.discard();
  }

  private noteGrpcStatus(fields: HeaderList): void {
    const status = this.exchange.isGrpc ? findHeader(fields, 'grpc-status') : undefined;
    if (status !== undefined && /^\d{1,2}$/.test(status)) this.exchange.grpcStatus = Number(status);
  }
}
