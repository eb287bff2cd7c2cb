import {
  constants,
  type IncomingHttpHeaders,
  performServerHandshake,
  type ServerHttp2Session,
  type ServerHttp2Stream,
  sensitiveHeaders,
} from 'node:http2';
import type { Socket } from 'node:net';
import type { Limits } from '../../config/schema/index.js';
import { type HeaderList, removeHeader } from '../../http/headers.js';
import { fieldLines, HTTP2_OPTIONS, toFields, widenWindow } from '../../http/http2.js';
import type { RequestHead, ResponseHead } from '../../http/messages.js';
import { onRawStream, onRawTrailers } from '../../internals/http2-raw-fields.js';
import { watchForEnd } from '../../internals/http2-stream-end.js';
import { writeAndGiveBack } from '../../memory/buffer-pool.js';
import { ActiveRequest } from '../../request/active-request.js';
import { RequestBody } from '../../request/body.js';
import { ProxyError } from '../../request/errors.js';
import { Exchange } from '../../request/exchange.js';
import { errorCode, ignore } from '../../system/errors.js';
import { Connection, type ListenerContext, parsedRequests } from './connection.js';

/** These seldom repeat, so in HPACK's table they would only push out the fields that do, and slow each search of it. */
const NOT_INDEXED = { [sensitiveHeaders]: ['set-cookie', 'x-request-id'] };

/** A request in progress on one HTTP/2 stream. */
class Http2Request extends ActiveRequest {
  private trailers: HeaderList = [];
  private delivered = false;
  private continued = false;

  constructor(
    private readonly connection: Connection,
    private readonly stream: ServerHttp2Stream,
    head: RequestHead,
  ) {
    super(new Exchange(connection.peer, head), connection.listener.runtime);
    const length = Number(head.headers['content-length'] ?? Number.NaN);
    if (!stream.endAfterHeaders && length !== 0) {
      const body = new RequestBody(stream, Number.isNaN(length) ? undefined : length, this);
      this.body = body;
      onRawTrailers(stream, (raw) => {
        body.trailers = fieldLines(raw);
      });
      if (body.length === undefined) {
        // Once the response has ended, a stream that closes emits no "aborted", and no length shows the body to be cut.
        const isWhole = watchForEnd(stream);
        stream.on('end', () => stream.closed && !isWhole() && body.abandon());
      }
    }
    // "aborted" comes before Node ends the body of a stream that was reset, as if it were whole.
    stream.on('aborted', () => this.clientLeft()).on('error', ignore);
    stream.on('close', () =>
      this.state === 'ended' && (this.delivered || !stream.rstCode) ? this.finish() : this.clientLeft(),
    );
  }

  override clientLeft(): void {
    parsedRequests.run();
    super.clientLeft();
  }

  sendContinue(): void {
    if (!this.continued && this.exchange.header('expect')) this.hint(100, []);
    this.continued = true;
  }

  pauseBody(paused: boolean): void {
    if (paused) this.stream.pause();
    else this.stream.resume();
  }

  protected get unsentBytes(): number {
    return this.stream.writableLength;
  }

  hint(status: number, headers: HeaderList): void {
    try {
      if (this.unanswered) this.stream.additionalHeaders(toFields(headers, status));
    } catch {
      // A hint that HTTP/2 cannot carry must not cost the response.
    }
  }

  protected writeWhole(head: ResponseHead, body: Buffer | undefined): void {
    this.respond(head, { endStream: !body?.length });
    if (body?.length) this.stream.end(body, () => this.onDelivered());
    else this.onDelivered();
  }

  protected writeHead(head: ResponseHead): void {
    this.respond(head, { waitForTrailers: true });
    this.stream.on('drain', () => this.drained());
    this.stream.once('wantTrailers', () => {
      try {
        this.stream.sendTrailers(toFields(this.trailers));
        this.onDelivered();
      } catch (cause) {
        this.abort(new ProxyError('http_protocol_error', { cause }));
      }
    });
  }

  protected writeBody(chunk: Buffer): boolean {
    if (!this.budget.tight) return writeAndGiveBack(this.stream, chunk);
    // While memory is short, a piece must have left before the next is read.
    writeAndGiveBack(this.stream, chunk, () => this.stream.writableLength === 0 && this.drained());
    return false;
  }

  protected writeEnd(trailers: HeaderList = []): void {
    this.trailers = trailers;
    this.stream.end();
  }

  /** Not `close()`, which would first end the response as if it were whole. */
  protected reset(): void {
    this.stream.destroy(new Error('the response was broken off'));
  }

  protected release(): void {
    this.connection.release(this);
  }

  private respond(
    { status, headers }: ResponseHead,
    options: { endStream?: boolean; waitForTrailers?: boolean },
  ): void {
    // HTTP/1.1 clients overlook it, but to HTTP/2 ones it makes the response malformed.
    if (status === 204) removeHeader(headers, 'content-length');
    this.stream.respond(Object.assign(toFields(headers, status), NOT_INDEXED), options);
  }

  /** RFC 9113 §8.1: after a whole response, a client that is still sending is asked to stop. */
  private onDelivered(): void {
    const { stream } = this;
    if (stream.destroyed) return;
    this.delivered = true;
    // The stream is closed after two turns of the event loop, because Node itself sends trailers after one.
    if (!stream.endAfterHeaders)
      setImmediate(() => setImmediate(() => stream.resume().close(constants.NGHTTP2_NO_ERROR)));
  }
}

/** A client's HTTP/2 connection, with a request for each stream. */
export class Http2Connection extends Connection {
  private readonly session: ServerHttp2Session;
  private lastStreamId = 0;
  private bytesSeen = 0;
  /** Since when a head has been seen to be unfinished; 0 while none is. */
  private partialHeadSince = 0;

  constructor(socket: Socket, listener: ListenerContext, overLimit: boolean, limits: Limits) {
    super(socket, listener, overLimit);
    // Node silently resets a stream past its own header limit, so that limit is set higher and the proxy's own gives a
    // 431.
    const settings = {
      ...HTTP2_OPTIONS.settings,
      maxConcurrentStreams: limits.http2Streams,
      maxHeaderListSize: limits.headerSize * 2,
    };
    this.session = performServerHandshake(socket, { ...HTTP2_OPTIONS, settings });
    widenWindow(this.session);
    this.session.on('error', (error) => errorCode(error)?.startsWith('ERR_HTTP2') && listener.countFailure('http2'));
    onRawStream(this.session, (stream, headers, raw) => this.onStream(stream, headers, raw));
    if (listener.draining) this.drain();
  }

  protected get heldBytes(): number {
    return this.partialHeadSince === 0 ? 0 : this.listener.runtime.limits.headerSize * 2;
  }

  override sweep(time: number, limits: Limits): void {
    // Nothing else can pass on a connection while a head is unfinished (RFC 9113 §4.3), so all of it is closed.
    if (this.partialHeadSince === 0) this.lookForPartialHead(time);
    if (this.partialHeadSince !== 0 && time - this.partialHeadSince > limits.headersTimeout) {
      this.listener.countFailure('http2');
      this.socket.destroy();
    }
    super.sweep(time, limits);
  }

  private lookForPartialHead(time: number): void {
    const { session, socket } = this;
    // Asking for the state makes an object, so it is not asked of a connection that has been silent.
    if (session.destroyed || socket.bytesRead === this.bytesSeen) return;
    this.bytesSeen = socket.bytesRead;
    const { lastProcStreamID: id = 0 } = session.state;
    if (id <= this.lastStreamId) return;
    this.partialHeadSince = time;
    // A head that Node has refused looks the same, but only an unfinished one keeps the client from answering a ping.
    session.ping((error) => {
      if (error) return;
      this.lastStreamId = Math.max(this.lastStreamId, id);
      this.partialHeadSince = 0;
    });
  }

  drain(): void {
    this.session.close();
  }

  protected closeIdle(): void {
    this.session.destroy();
  }

  private onStream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, raw: string[]): void {
    this.lastStreamId = stream.id ?? 0;
    this.partialHeadSince = 0;
    const request = new Http2Request(this, stream, {
      method: headers[':method'] ?? '',
      target: headers[':path'] ?? '',
      version: '2',
      authority: headers[':authority'] ?? headers.host ?? '',
      headers,
      lines: fieldLines(raw),
    });
    this.admit(request, undefined);
    if (this.overLimit) this.drain();
  }
}
