import type { OnReadOpts, Socket } from 'node:net';
import { Stream } from 'node:stream';
import { Outlet, type Piece } from '../../common/outlet.js';

/** Every connection reads into this, and what came is copied out at once. */
const landing = Buffer.allocUnsafeSlow(Number(process.env.LAND ?? 64) * 1024);

/** The `onread` option for a socket whose wire `find` gives. */
export function readInto(find: () => Wire): OnReadOpts {
  return { buffer: landing, callback: (length) => find().receive(length) };
}

/**
 * A socket as undici gets it: the part of the interface that its HTTP/1.1 client uses. A real one allocates 64 KiB for each
 * read and hands it on through a stream's queue and a tick.
 */
export class Wire extends Stream {
  destroyed = false;
  /** Reading stops while there is any, so this is one read and the rest of the one before. */
  private unread: Buffer | null = null;
  private paused = false;
  private ended = false;
  private readonly outlet: Outlet;

  constructor(
    private readonly socket: Socket,
    /** Sees each piece before undici does. */
    private readonly preview: (piece: Buffer) => void,
  ) {
    super();
    this.outlet = new Outlet(socket);
    // Or the backend's FIN would close it with bytes still unread.
    socket.allowHalfOpen = true;
    // The request that it serves is what keeps the process alive.
    socket.unref();
    socket.on('drain', () => this.emit('drain'));
    socket.on('end', () => {
      this.ended = true;
      if (!this.unread) this.emit('end');
    });
    for (const event of ['error', 'close']) {
      socket.on(event, (detail) => {
        this.destroyed = true;
        this.emit(event, detail);
      });
    }
  }

  /** Returns whether to read on. */
  receive(length: number): boolean {
    const piece = Buffer.allocUnsafe(length);
    landing.copy(piece, 0, 0, length);
    this.preview(piece);
    this.unread = this.unread ? Buffer.concat([this.unread, piece]) : piece;
    this.emit('readable');
    this.paused = this.unread !== null;
    return !this.paused;
  }

  read(): Buffer | null {
    const { unread } = this;
    if (!unread) return null;
    this.unread = null;
    // Later, since the parser may yet put some of it back.
    if (this.paused || this.ended) process.nextTick(() => this.readOn());
    return unread;
  }

  unshift(rest: Buffer): void {
    if (rest.length > 0) this.unread = rest;
  }

  write(piece: Piece): boolean {
    return this.outlet.write(piece);
  }

  /** The outlet gathers writes by itself. */
  cork(): void {}
  uncork(): void {}

  destroy(error?: Error): void {
    this.destroyed = true;
    this.socket.destroy(error);
  }

  private readOn(): void {
    if (this.unread || this.destroyed) return;
    this.paused = false;
    if (this.ended) this.emit('end');
    else this.socket.resume();
  }
}
