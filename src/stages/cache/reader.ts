import type { HeaderList } from '../../http/headers.js';
import { Chunks } from '../../memory/chunks.js';
import type { Producer, ResponseSink } from '../../request/backend.js';
import type { ProxyError } from '../../request/errors.js';
import { SLICE_BYTES } from '../../request/layer.js';
import type { BodySender } from '../compress/stored-body.js';
import type { Content } from './content.js';

/** Whatever is still filling a reader's content. */
export interface ReaderSource {
  /** The reader has taken more, or is over. */
  onProgress(reader: Reader): void;
  watch(): void;
}

/** Sends one client a body, or a range of it, at that client's pace and while the body may still be arriving. */
export class Reader implements Producer, BodySender {
  begun = false;
  over = false;
  source: ReaderSource | undefined = undefined;
  /** Set until the sink has the head, and while it has had more than it could take. */
  private blocked = true;
  private waiting = false;
  private sending = false;
  private replacement: Buffer | undefined = undefined;
  /** What came after the content could hold no more. */
  private overflow: Chunks | undefined = undefined;
  private ended: boolean;
  private trailers: HeaderList | undefined = undefined;

  constructor(
    private readonly sink: ResponseSink,
    private readonly content: Content,
    private position: number,
    /** Infinite for the whole body, which ends only when the backend says so. */
    private readonly end: number,
  ) {
    this.ended = content.complete;
    content.hold();
  }

  get heldBytes(): number {
    return this.overflow?.bytes ?? 0;
  }

  /** Whether the sink would take more, so that the reader is waiting for the backend. */
  get idle(): boolean {
    return !this.blocked;
  }

  resume(): void {
    this.blocked = false;
    this.send();
  }

  watch(): void {
    this.source?.watch();
  }

  cancel(): void {
    if (this.over) return;
    this.over = true;
    this.content.release();
    this.source?.onProgress(this);
  }

  wait(): void {
    this.waiting = true;
  }

  sendInstead(bytes: Buffer): void {
    this.replacement = bytes;
    this.waiting = false;
    this.send();
  }

  addOverflow(chunk: Buffer): void {
    this.overflow ??= new Chunks();
    this.overflow.add(chunk);
    this.send();
  }

  /** Tells the reader that the backend has sent the whole body. */
  finish(trailers: HeaderList | undefined): void {
    this.ended = true;
    this.trailers = trailers;
    this.send();
  }

  fail(error: ProxyError): void {
    if (this.over) return;
    this.cancel();
    this.sink.fail(error);
  }

  /** Sends what has arrived, for as long as the sink takes it. */
  send(): void {
    if (this.sending || this.waiting) return;
    this.sending = true;
    while (!this.over && !this.blocked) {
      const piece = this.nextPiece();
      if (!piece) break;
      this.begun = true;
      // The sink may resume this reader before it returns.
      this.blocked = true;
      if (this.sink.write(piece)) this.blocked = false;
    }
    this.sending = false;
    if (this.over) return;
    const sentAll = this.position >= this.available && this.heldBytes === 0;
    if (this.position < this.end && !(sentAll && this.ended)) return this.source?.onProgress(this);
    this.cancel();
    this.sink.end(this.trailers);
  }

  private get available(): number {
    return this.replacement?.length ?? Math.min(this.content.length, this.end);
  }

  private nextPiece(): Buffer | undefined {
    const { position, available } = this;
    if (position >= available) return this.overflow?.shift(SLICE_BYTES);
    this.position = Math.min(position + SLICE_BYTES, available);
    return (this.replacement ?? this.content.bytes).subarray(position, this.position);
  }
}
