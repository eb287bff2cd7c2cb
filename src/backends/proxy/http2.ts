// HTTP/2 upstreams use node:http2, because undici cannot send a request's trailers.
import { type ClientHttp2Session, connect } from 'node:http2';
import type { Socket } from 'node:net';
import { HTTP2_OPTIONS, widenWindow } from '../../http/http2.js';
import { ShortLivedSet } from '../../memory/short-lived-set.js';
import { ProxyError } from '../../request/errors.js';
import { errorCode } from '../../system/errors.js';
import { now } from '../../timing/clock.js';
import type { Dialer } from '../dial.js';
import type { Receiver, Transfer, Transport, TransportSettings, UpstreamRequest } from '../transport.js';
import { Http2Call } from './http2-call.js';

/** The least that RFC 9113 §6.5.2 recommends, assumed until the server says how many it takes. */
const ASSUMED_STREAMS = 100;
const MAX_STREAMS = 1000;
/** HTTP/2 counts this much more for each field than its text (RFC 9113 §6.5.2). */
const FIELD_OVERHEAD = 32;
/** How long a server has to close its end after the last stream. */
const CLOSE_MS = 1000;
/** A call that is given up after this long without an answer puts its connection in doubt. */
const SILENCE_MS = 1000;

/** One HTTP/2 connection to an upstream, and the calls that share it. */
class Http2UpstreamConnection {
  address = '';
  private socket: Socket | undefined;
  /** Set once the server has sent its settings. Calls wait for those, or it might refuse them with their bodies half sent. */
  private session: ClientHttp2Session | undefined;
  private readonly calls = new ShortLivedSet<Http2Call>();
  private retired = false;
  private lastAnswerAt = 0;
  private timer: NodeJS.Timeout | undefined;
  private readonly stopDialing: () => void;

  constructor(
    private readonly pool: Http2Pool,
    private capacity: number,
  ) {
    this.stopDialing = pool.dialer.dial('h2', (result) =>
      result instanceof ProxyError ? this.failToOpen(result) : this.open(result),
    );
  }

  get hasRoom(): boolean {
    return (
      this.calls.size < this.capacity &&
      this.pool.settings.keepAlive > 0 &&
      !this.session?.closed &&
      !this.session?.destroyed
    );
  }

  take(call: Http2Call): void {
    this.calls.add(call);
    call.onDone = () => this.release(call);
    if (!this.session) return;
    clearTimeout(this.timer);
    call.start(this.session, this.pool.scheme, true);
  }

  /** Takes no more calls, and closes after the last. */
  retire(): void {
    this.retired = true;
    this.pool.connections.delete(this);
    if (this.calls.size > 0) return;
    this.stopDialing();
    this.session?.close();
    this.after(this.session ? CLOSE_MS : 0, () => this.socket?.destroy());
  }

  private open(socket: Socket): void {
    const { maxHeaderSize, connectTimeout } = this.pool.settings;
    this.socket = socket;
    this.address = socket.remoteAddress ?? '';
    // The relay enforces the real limit, which counts a head as HTTP/1.1 writes it.
    const maxHeaderListSize = maxHeaderSize + HTTP2_OPTIONS.maxHeaderListPairs * FIELD_OVERHEAD;
    const session = connect('http://upstream', {
      ...HTTP2_OPTIONS,
      createConnection: () => socket,
      settings: { ...HTTP2_OPTIONS.settings, enablePush: false, maxHeaderListSize },
    });
    const lost = (cause?: Error): void => {
      const code = errorCode(cause)?.startsWith('ERR_HTTP2') ? 'http_protocol_error' : 'connection_terminated';
      if (this.session) this.retire();
      else this.failToOpen(new ProxyError(code, { cause, retryable: true }));
    };
    session
      .on('error', lost)
      .on('close', lost)
      .on('goaway', () => lost());
    session.on('remoteSettings', ({ maxConcurrentStreams = MAX_STREAMS }) => {
      this.capacity = this.pool.capacity = Math.min(Math.max(1, maxConcurrentStreams), MAX_STREAMS);
      if (!this.session && this.calls.size > 0) this.begin(session);
    });
    this.after(connectTimeout, () => this.failToOpen(new ProxyError('connection_timeout', { retryable: true })));
  }

  private begin(session: ClientHttp2Session): void {
    this.session = session;
    clearTimeout(this.timer);
    widenWindow(session);
    const waiting = [...this.calls];
    for (const call of waiting.splice(this.capacity)) {
      this.calls.delete(call);
      this.pool.place(call, false);
    }
    for (const [index, call] of waiting.entries()) call.start(session, this.pool.scheme, index > 0);
  }

  private failToOpen(error: ProxyError): void {
    this.retire();
    for (const call of [...this.calls]) call.fail(error);
  }

  private release(call: Http2Call): void {
    this.calls.delete(call);
    if (call.answered) this.lastAnswerAt = now();
    // A connection can die without a word: in a firewall, or on Node 20 over a field that is too large to decode.
    else if (this.lastAnswerAt < call.createdAt && now() - call.createdAt >= SILENCE_MS) return this.retire();
    if (this.calls.size > 0) return;
    if (this.retired || !this.session || !this.pool.keeps(this)) this.retire();
    else this.after(this.pool.settings.keepAlive, () => this.retire());
  }

  private after(ms: number, action: () => void): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(action, ms).unref();
  }
}

/** The HTTP/2 connections to one upstream: another is opened when those there are have no room for a stream. */
export class Http2Pool implements Transport {
  readonly connections = new Set<Http2UpstreamConnection>();
  /** How many streams the server last said that it takes. */
  capacity = ASSUMED_STREAMS;
  private keep: (address: string) => boolean = () => true;

  constructor(
    readonly dialer: Dialer,
    readonly scheme: 'http' | 'https',
    readonly settings: TransportSettings,
  ) {}

  send(request: UpstreamRequest, receiver: Receiver): Transfer {
    const call = new Http2Call(request, receiver);
    this.place(call, request.fresh ?? false);
    return call;
  }

  place(call: Http2Call, fresh: boolean): void {
    for (const connection of fresh ? [] : this.connections) if (connection.hasRoom) return connection.take(call);
    const connection = new Http2UpstreamConnection(this, this.capacity);
    this.connections.add(connection);
    connection.take(call);
  }

  keeps(connection: Http2UpstreamConnection): boolean {
    return this.settings.keepAlive > 0 && this.keep(connection.address);
  }

  retire(keep: (address: string) => boolean): void {
    this.keep = keep;
    for (const connection of this.connections) if (!keep(connection.address)) connection.retire();
  }
}
