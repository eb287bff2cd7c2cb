import { findHeader, type HeaderList } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import { Reservation } from '../../memory/budget.js';
import { unpooled } from '../../memory/buffer-pool.js';
import { Chunks } from '../../memory/chunks.js';
import type { RequestContext, ResponseSink } from '../../request/backend.js';
import { ProxyError } from '../../request/errors.js';
import { SLICE_BYTES } from '../../request/layer.js';
import { InterceptingSink } from './intercepting-sink.js';
import type { BufferStore } from './store.js';
import { TemporaryFile } from './temporary-file.js';

/** A response can do without a file and an upload cannot, so responses leave the rest of the total to uploads. */
const DISK_SHARE = 1 / 2;

const STREAM_TYPE = /^(text\/event-stream|application\/grpc|multipart\/x-mixed-replace)/i;

function isStream({ headers }: ResponseHead): boolean {
  const refused = findHeader(headers, 'x-accel-buffering')?.toLowerCase() === 'no';
  return refused || STREAM_TYPE.test(findHeader(headers, 'content-type') ?? '');
}

/**
 * Takes a response as fast as the backend sends it, and passes it on as fast as the client takes it. What waits is, in
 * order: the unread part of `file`, the pieces in `writing`, and `queue`.
 */
export class ResponseBuffer extends InterceptingSink {
  /** `passing`: there is no response yet, or it is a stream. */
  private state: 'passing' | 'buffering' | 'over' = 'passing';
  private file: TemporaryFile | undefined = undefined;
  private position = 0;
  private reading = false;
  private writing: Chunks | undefined = undefined;
  private queue = new Chunks();
  private place: 'memory' | 'disk' | 'failed' | undefined = undefined;
  private clientBlocked = false;
  private sourcePaused = false;
  /** Set when the backend has ended or failed. The client learns of it after all that came before. */
  private conclude: (() => void) | undefined = undefined;
  private readonly reservation: Reservation;

  constructor(
    next: ResponseSink,
    private readonly request: RequestContext,
    private readonly store: BufferStore,
  ) {
    super(next);
    this.reservation = new Reservation(request.budget);
  }

  /** What the reservation covers is left out, or it would be counted twice. */
  override get heldBytes(): number {
    return super.heldBytes + Math.max(0, this.inMemory - this.reservation.bytes);
  }

  override open(head: ResponseHead): void {
    if (this.state === 'passing' && !isStream(head)) this.state = 'buffering';
    super.open(head);
  }

  override write(chunk: Buffer): boolean {
    if (this.state !== 'buffering') return this.state === 'passing' && super.write(chunk);
    if (!this.clientBlocked && this.isEmpty) {
      this.pass(chunk);
      return true;
    }
    if (!this.place) this.note('memory');
    this.queue.add(unpooled(chunk));
    this.sourcePaused = !this.makeRoom();
    return !this.sourcePaused;
  }

  override end(trailers?: HeaderList): void {
    this.afterBody(() => this.next.end(trailers));
  }

  override fail(error: ProxyError): void {
    this.afterBody(() => this.next.fail(error));
  }

  override resume(): void {
    if (this.state === 'passing') return super.resume();
    this.clientBlocked = false;
    this.advance();
  }

  override cancel(reason?: ProxyError): void {
    this.release();
    super.cancel(reason);
  }

  private get inMemory(): number {
    return this.queue.bytes + (this.writing?.bytes ?? 0);
  }

  private get isEmpty(): boolean {
    return !this.file && this.queue.bytes === 0;
  }

  private afterBody(conclude: () => void): void {
    if (this.state === 'passing') return conclude();
    this.conclude ??= conclude;
    this.advance();
  }

  private pass(chunk: Buffer): void {
    this.clientBlocked = !this.next.write(chunk);
  }

  /** Returns whether the backend may send more. If memory is full, it starts to move what is there to the file. */
  private makeRoom(): boolean {
    const { inMemory } = this;
    const counted = this.reservation.resize(inMemory, 'body');
    if (counted && inMemory <= this.store.memoryLimit(this.request.budget)) return true;
    if (!this.writing && this.place !== 'failed') void this.spill();
    return false;
  }

  private async spill(): Promise<void> {
    const batch = this.queue;
    this.writing = batch;
    this.queue = new Chunks();
    this.file ??= new TemporaryFile(this.store.directory, this.store.disk);
    const written = await this.file.append(batch.pieces, this.request.limits.bufferedOnDisk * DISK_SHARE).then(
      () => true,
      () => false,
    );
    if (this.state === 'over') return;
    this.writing = undefined;
    this.note(written ? 'disk' : 'failed');
    if (!written) {
      // Nothing is lost: the pieces stay in memory, and from now on the backend waits for the client.
      for (const piece of this.queue.pieces) batch.add(piece);
      this.queue = batch;
    }
    this.advance();
  }

  /** Gives the client what it can take, and lets the backend go on if that made room. */
  private advance(): void {
    while (this.state === 'buffering' && !this.clientBlocked && !this.reading) {
      if (this.file && this.position < this.file.size) this.readFrom(this.file);
      if (this.reading || this.writing) break;
      this.closeFile();
      const piece = this.queue.shift(SLICE_BYTES);
      if (!piece) break;
      this.pass(piece);
    }
    if (this.state !== 'buffering') return;
    if (!this.reading && !this.writing && this.position === this.file?.size) this.closeFile();
    const hasRoom = this.makeRoom();
    const { conclude } = this;
    if (conclude && this.isEmpty) {
      this.release();
      conclude();
    } else if (hasRoom && this.sourcePaused) {
      this.sourcePaused = false;
      super.resume();
    }
  }

  private readFrom(file: TemporaryFile): void {
    this.reading = true;
    file.read(this.position).then(
      (piece) => {
        if (this.state === 'over') return;
        this.reading = false;
        this.position += piece.length;
        this.pass(piece);
        this.advance();
      },
      (cause: unknown) => this.state === 'over' || this.next.fail(new ProxyError('proxy_internal_error', { cause })),
    );
  }

  private note(place: 'memory' | 'disk' | 'failed'): void {
    this.place = place;
    this.store.note(this.request.exchange, 'response', place);
  }

  private closeFile(): void {
    this.file?.close();
    this.file = undefined;
    this.position = 0;
  }

  private release(): void {
    this.state = 'over';
    this.closeFile();
    this.queue = new Chunks();
    this.writing = undefined;
    this.reservation.release();
  }
}
