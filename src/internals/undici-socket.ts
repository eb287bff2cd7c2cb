import type { OnReadOpts, Socket } from 'node:net';
import { Stream } from 'node:stream';
import { borrow, MIN_PIECE_BYTES, POOLED_BYTES } from '../memory/buffer-pool.js';
import { BatchedSocketWriter, type Piece } from '../net/socket-writer.js';
import { Batch } from '../timing/batch.js';

/** Every connection reads into this, and what came is copied out at once. */
const readBuffer = Buffer.allocUnsafeSlow(POOLED_BYTES);
const mediumReadBuffer = readBuffer.subarray(0, MIN_PIECE_BYTES);
const smallReadBuffer = readBuffer.subarray(0, 16 * 1024);

/** Larger pieces are parsed as they come, while they are in the CPU's cache. */
const BATCH_BYTES = 4096;

const received = new Batch<UndiciSocketAdapter>((adapter) => adapter.deliver());

/** The request whose response is awaited. */
export interface Reader {
  /** How many of the next bytes are known to be nothing but body. */
  readonly remaining: number;
  readonly wantsSmallPieces: boolean;
  /** Sees each piece before undici does. */
  preview(piece: Buffer): void;
}

/** The `onread` option for a socket whose adapter `find` gives. */
export function readInto(find: () => UndiciSocketAdapter | undefined): OnReadOpts {
  return {
    buffer: () => find()?.nextReadBuffer ?? smallReadBuffer,
    callback(length) {
      find()?.receive(length);
      return true;
    },
  };
}

/**
 * A socket as undici gets it: the part of the interface that its HTTP/1.1 client uses. A real one allocates 64 KiB for each
 * read and hands it on through a stream's queue and a tick.
 */
export class UndiciSocketAdapter extends Stream {
  readonly writer: BatchedSocketWriter;
  destroyed = false;
  /** undici has closed the socket over what it read. Its errors tell that from a backend's closing only by their text. */
  abandoned = false;
  /** Reading stops while the parser is paused, so this is at most what one read brought. */
  private unread: Buffer | null = null;
  private paused = false;
  private ended = false;

  constructor(
    private readonly socket: Socket,
    private readonly reader: () => Reader | undefined,
  ) {
    super();
    this.writer = new BatchedSocketWriter(socket);
    // The backend's FIN would otherwise close the socket with bytes still unread.
    socket.allowHalfOpen = true;
    // An idle socket must not keep the process alive; a request's client does that.
    socket.unref();
    socket.on('drain', () => this.emit('drain'));
    socket.on('end', () => {
      this.deliver();
      this.ended = true;
      if (!this.paused) this.emit('end');
    });
    for (const event of ['error', 'close']) {
      socket.on(event, (detail) => {
        this.deliver();
        this.destroyed = true;
        this.emit(event, detail);
      });
    }
  }

  /** Large reads are for what can go into a pooled buffer, and for a client that keeps up: a slow one's progress shows by the piece. */
  get nextReadBuffer(): Buffer {
    if (this.reader()?.wantsSmallPieces) return smallReadBuffer;
    return !this.paused && this.expects(MIN_PIECE_BYTES) ? readBuffer : mediumReadBuffer;
  }

  get unreadBytes(): number {
    return this.unread?.length ?? 0;
  }

  receive(length: number): void {
    this.deliver();
    const piece = this.allocate(length);
    readBuffer.copy(piece, 0, 0, length);
    this.reader()?.preview(piece);
    this.unread = this.unread ? Buffer.concat([this.unread, piece]) : piece;
    // Bytes that nobody has asked for must close the connection before it is taken from the pool.
    if (length < BATCH_BYTES && this.reader()) received.add(this);
    else this.deliver();
  }

  deliver(): void {
    if (this.unread && !this.destroyed) this.emit('readable');
  }

  read(): Buffer | null {
    const { unread } = this;
    this.unread = null;
    // The socket is resumed a tick later, since the parser may pause again at once.
    if (this.paused) process.nextTick(() => this.readOn());
    this.paused = false;
    return unread;
  }

  /** The parser calls this whenever it pauses, and `read` when it goes on. */
  unshift(rest: Buffer): void {
    this.paused = true;
    this.socket.pause();
    if (rest.length > 0) this.unread = rest;
  }

  write(piece: Piece): boolean {
    return this.writer.write(piece);
  }

  /** The writer gathers writes by itself. */
  cork(): void {}
  uncork(): void {}

  destroy(error?: Error): void {
    this.abandoned ||= !this.ended && !this.destroyed;
    this.destroyed = true;
    this.socket.destroy(error);
  }

  private allocate(length: number): Buffer {
    if (length >= MIN_PIECE_BYTES && this.expects(length)) return borrow(length);
    // A slice of Node's pool that waits for a slow client keeps the whole pool alive, which is 64 KiB on Node 24.24.
    return this.reader()?.wantsSmallPieces ? Buffer.allocUnsafeSlow(length) : Buffer.allocUnsafe(length);
  }

  /** Whether the next so many bytes will reach the client as one piece. */
  private expects(length: number): boolean {
    return !this.unread && (this.reader()?.remaining ?? 0) >= length;
  }

  private readOn(): void {
    if (this.paused || this.destroyed) return;
    if (this.ended) this.emit('end');
    else this.socket.resume();
  }
}
