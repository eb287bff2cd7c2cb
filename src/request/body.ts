import type { Readable } from 'node:stream';
import type { Limits } from '../config/schema/index.js';
import type { HeaderList } from '../http/headers.js';
import { type MemoryBudget, Reservation } from '../memory/budget.js';
import { Chunks } from '../memory/chunks.js';
import { now } from '../timing/clock.js';
import type { Body, OpenBody } from './backend.js';
import { BodyStream } from './body-stream.js';
import { memoryExhausted, ProxyError } from './errors.js';

/** A body up to this size is kept while it streams, so that a retry can send it again. It is also how far reading runs ahead. */
const REPLAY_BYTES = 64 * 1024;
/** What may still arrive once reading has paused, and what then waits in the backend's socket. */
const IN_TRANSIT_BYTES = 256 * 1024;
/** What a piece costs as an object. */
const PIECE_OVERHEAD_BYTES = 160;

/** The client's request, as its body needs it. */
export interface BodySender {
  readonly limits: Limits;
  readonly budget: MemoryBudget;
  /** Whether silence is in order, as in a stream that is open both ways. */
  readonly mayPause: boolean;
  /** Whether all of the body has come, with no 100 Continue owed and no trailers to pass on. */
  readonly sentAll: boolean;
  /** Sends 100 Continue if the client is waiting for it. */
  sendContinue(): void;
  pauseBody(paused: boolean): void;
  fail(error: ProxyError): void;
}

/** Watches a body go by. `end` comes exactly once. */
export interface BodyTap {
  data(chunk: Buffer): void;
  end(complete: boolean): void;
}

/** The body that a client is sending. No 100 Continue is sent until somebody wants it. */
export class RequestBody implements Body {
  trailers: HeaderList | undefined = undefined;
  movedAt = 0;
  private state: 'unread' | 'arriving' | 'complete' | 'broken' = 'unread';
  private paused = false;
  private discarding = false;
  private received = 0;
  private pieces = 0;
  private maxBytes = Number.POSITIVE_INFINITY;
  /** All of the body so far, kept for a retry. It is dropped once a backend is reading and it has grown too large. */
  private kept: Chunks | undefined = new Chunks();
  /** The attempt's stream that gets new pieces. */
  private reader: BodyStream | undefined = undefined;
  private collector: { limit: number; resolve(body: Buffer | undefined): void } | undefined = undefined;
  private tap: BodyTap | undefined = undefined;
  private edit: ((whole: Buffer, spanId: string) => Buffer[]) | undefined = undefined;
  private stallTimer: NodeJS.Timeout | undefined = undefined;
  private readonly reservation: Reservation;

  constructor(
    private readonly source: Readable,
    readonly length: number | undefined,
    private readonly sender: BodySender,
  ) {
    this.reservation = new Reservation(sender.budget);
  }

  get replayable(): boolean {
    return this.kept !== undefined;
  }

  get variesByAttempt(): boolean {
    return this.edit !== undefined;
  }

  get awaited(): boolean {
    return this.state === 'arriving' && !this.paused && (this.reader ?? this.collector) !== undefined;
  }

  /** Starts to count the body against the budget. A small one is counted whole, and left unread until it is wanted. */
  admit(): void {
    if (this.length === undefined || this.length > REPLAY_BYTES) this.listen();
    else if (!this.reservation.resize(this.length, 'request')) this.refuse(memoryExhausted());
  }

  /** Sets the limit on the body's size. Returns false if the body is already known to exceed it. */
  limitTo(maxBytes: number): boolean {
    this.maxBytes = maxBytes;
    return (this.length ?? this.received) <= maxBytes;
  }

  /** The bytes are those that the backend will get, so they must not be changed. It takes one call at a time. */
  collect(limit: number): Promise<Buffer | undefined> {
    this.takeArrived();
    if ((this.length ?? this.received) > limit || this.state === 'broken') return Promise.resolve(undefined);
    if (this.state === 'complete') return Promise.resolve(this.kept?.whole());
    return new Promise((resolve) => {
      this.collector = { limit, resolve };
      this.want();
    });
  }

  /** Shows `tap` the body from its start. Call it before the body is opened. */
  watch(tap: BodyTap): void {
    for (const piece of this.kept?.pieces ?? []) tap.data(piece);
    if (this.state === 'complete' || this.state === 'broken') tap.end(this.state === 'complete');
    else this.tap = tap;
  }

  /** For a body that has been collected: has each attempt send the pieces that `edit` makes of it. */
  editWith(edit: (whole: Buffer, spanId: string) => Buffer[]): void {
    this.edit = edit;
  }

  open(spanId: string): OpenBody {
    this.takeArrived();
    const whole = this.state === 'complete' ? this.kept?.whole() : undefined;
    const edited = whole && this.edit?.(whole, spanId);
    const length = edited ? edited.reduce((sum, piece) => sum + piece.length, 0) : (whole?.length ?? this.length);
    if (whole && whole.length <= REPLAY_BYTES) return { content: edited ? Buffer.concat(edited) : whole, length };
    return { content: this.stream(edited), length };
  }

  /** The response is complete, so the rest is read and dropped to keep the connection usable. */
  discard(): void {
    this.discarding = true;
    this.drop();
    if (this.state === 'unread') this.listen();
  }

  /** The rest will not come, or is no longer wanted. */
  abandon(): void {
    this.drop();
    if (this.state !== 'complete' && this.state !== 'broken') this.settle('broken');
  }

  /** A large body goes out in pieces even when it is whole, because undici would keep a buffer until the response ends. */
  private stream(edited: Buffer[] | undefined): Readable {
    const stream: BodyStream = new BodyStream(edited, {
      // Reading starts only when a connection asks for data, so that the body is still there for a retry after a
      // failure to connect.
      start: () => {
        this.reader = stream;
        const start = this.kept?.pieces ?? [];
        this.stopKeepingIfLarge();
        if (this.state === 'complete') stream.complete();
        return start;
      },
      emptied: () => this.want(),
      closed: () => {
        if (this.reader === stream) this.reader = undefined;
        this.account();
      },
    });
    return stream;
  }

  /** A user's stage may still be collecting the body while it streams to the backend. */
  private stopKeepingIfLarge(): void {
    if (this.received > REPLAY_BYTES && !this.collector) this.kept = undefined;
  }

  /** A small body has mostly come with its head, and then needs no stream, listener or timer. */
  private takeArrived(): void {
    const { source, length } = this;
    if (this.state !== 'unread' || !this.sender.sentAll || length !== source.readableLength) return;
    // From Node 26 on, one `read` gives one piece and not all that is buffered.
    while (source.readableLength > 0) this.onData(source.read());
    this.onEnd();
  }

  private listen(): void {
    // An HTTP/2 body that turns out empty ends without anybody reading it.
    if (this.source.readableEnded) return this.onEnd();
    this.state = 'arriving';
    this.source.on('data', (chunk: Buffer) => this.onData(chunk));
    this.source.on('end', () => this.onEnd());
    this.source.on('close', () => this.state === 'complete' || this.abandon());
  }

  /** Asks the client for more of the body, because a reader is ready for it. */
  private want(): void {
    if (this.state === 'unread') this.listen();
    if (this.state === 'arriving' && !this.discarding) {
      this.sender.sendContinue();
      this.stallTimer ??= setTimeout(() => this.onStall(), this.sender.limits.bodyTimeout);
      this.setPaused(false);
    }
    this.moved();
    this.account();
  }

  private setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    this.sender.pauseBody(paused);
  }

  private moved(): void {
    this.movedAt = now();
    this.stallTimer?.refresh();
  }

  private onData(chunk: Buffer): void {
    if (this.state === 'broken') return;
    this.received += chunk.length;
    this.pieces++;
    if (this.received > this.maxBytes) return this.refuse(new ProxyError('body_too_large'));
    if (this.received > (this.length ?? this.received)) return this.refuseLength();
    this.moved();
    this.tap?.data(chunk);
    if (this.reader) this.stopKeepingIfLarge();
    this.kept?.add(chunk);
    this.reader?.add(chunk);
    if (this.collector && this.received > this.collector.limit) this.resolveCollector(undefined);
    const unsent = this.reader?.heldBytes ?? this.kept?.bytes ?? REPLAY_BYTES + 1;
    if (!this.discarding && !this.collector && unsent > REPLAY_BYTES) this.setPaused(true);
    this.account();
  }

  private onEnd(): void {
    if (this.state === 'broken') return;
    if (this.received === (this.length ?? this.received)) this.settle('complete');
    else this.refuseLength();
  }

  private onStall(): void {
    if (this.awaited && !this.sender.mayPause) this.sender.fail(new ProxyError('request_timeout'));
  }

  private account(): void {
    if (this.discarding || this.state === 'broken') return;
    const held = Math.max(this.kept?.bytes ?? 0, this.reader?.heldBytes ?? 0);
    const toCome = (this.length ?? Number.POSITIVE_INFINITY) - this.received;
    const inTransit = this.paused ? Math.min(toCome, IN_TRANSIT_BYTES, this.sender.budget.limit / 8) : 0;
    // Bytes still in transit probably come in pieces as small as the earlier ones, with the same overhead.
    const overhead = inTransit && Math.ceil((inTransit * PIECE_OVERHEAD_BYTES * this.pieces) / this.received);
    const counted = this.length !== undefined && this.length <= REPLAY_BYTES;
    if (!counted && !this.reservation.resize(held + inTransit + overhead, 'body')) this.refuse(memoryExhausted());
  }

  private refuseLength(): void {
    this.refuse(new ProxyError('bad_request', { cause: 'the body is not as long as its Content-Length' }));
  }

  private refuse(error: ProxyError): void {
    this.abandon();
    this.sender.fail(error);
  }

  private drop(): void {
    this.kept = this.reader = this.edit = undefined;
    this.reservation.release();
    clearTimeout(this.stallTimer);
    this.stallTimer = undefined;
    this.setPaused(false);
  }

  private resolveCollector(body: Buffer | undefined): void {
    this.collector?.resolve(body);
    this.collector = undefined;
  }

  private settle(state: 'complete' | 'broken'): void {
    const complete = state === 'complete';
    this.state = state;
    this.movedAt = now();
    clearTimeout(this.stallTimer);
    this.stallTimer = undefined;
    this.setPaused(false);
    this.tap?.end(complete);
    this.tap = undefined;
    if (this.collector) this.resolveCollector(complete ? this.kept?.whole() : undefined);
    // A broken body is never ended: the backend must not take a part for the whole.
    if (complete) this.reader?.complete();
    else this.source.resume();
  }
}
