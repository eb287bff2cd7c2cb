import { type ClientHttp2Session, type ClientHttp2Stream, constants } from 'node:http2';
import { Readable } from 'node:stream';
import { findHeader, type HeaderList, removeHeader } from '../../http/headers.js';
import { fieldLines, toFields } from '../../http/http2.js';
import { onRawHead, onRawTrailers } from '../../internals/http2-raw-fields.js';
import { watchForEnd } from '../../internals/http2-stream-end.js';
import { type ErrorCode, ProxyError } from '../../request/errors.js';
import { errorCode, ignore } from '../../system/errors.js';
import { now } from '../../timing/clock.js';
import type { Receiver, Transfer, UpstreamRequest } from '../transport.js';

/** One request on an HTTP/2 connection. */
export class Http2Call implements Transfer {
  /** Set by the connection that carries this call, to learn when the call is over. */
  onDone: () => void = ignore;
  answered = false;
  readonly createdAt = now();
  private stream: ClientHttp2Stream | undefined;
  private readonly aborter = new AbortController();
  private trailers: HeaderList | undefined;
  private done = false;

  constructor(
    private readonly request: UpstreamRequest,
    private readonly receiver: Receiver,
  ) {}

  start(session: ClientHttp2Session, scheme: string, reused: boolean): void {
    const { method, target, headers, body, trailers } = this.request;
    const length = body instanceof Readable ? this.request.length : body?.length;
    const pseudo = [
      ':method',
      method,
      ':path',
      target,
      ':scheme',
      scheme,
      ':authority',
      findHeader(headers, 'host') ?? '',
    ];
    removeHeader(headers, 'host');
    if (length !== undefined) headers.push('content-length', String(length));
    const options = { endStream: !body, waitForTrailers: body !== undefined, signal: this.aborter.signal };
    let stream: ClientHttp2Stream;
    try {
      stream = session.request(toFields([...pseudo, ...headers]), options);
    } catch (cause) {
      const closing = session.closed || session.destroyed;
      return this.fail(
        new ProxyError(closing ? 'connection_terminated' : 'bad_request', { cause, retryable: closing }),
      );
    }
    this.stream = stream;
    this.listen(stream);
    stream.once('wantTrailers', () => {
      try {
        stream.sendTrailers(toFields(trailers?.() ?? []));
      } catch (cause) {
        this.fail(new ProxyError('bad_request', { cause }));
      }
    });
    this.receiver.onSent(reused);
    if (body instanceof Readable) body.pipe(stream);
    else if (body) stream.end(body);
  }

  get heldBytes(): number {
    return this.stream?.readableLength ?? 0;
  }

  resume(): void {
    this.stream?.resume();
  }

  cancel(): void {
    if (this.done) return;
    this.done = true;
    // The signal resets the stream with CANCEL, whereas `close()` would first end the body as if it were whole.
    this.aborter.abort();
    this.release();
  }

  fail(error: ProxyError): void {
    if (this.done) return;
    this.cancel();
    this.receiver.onError(error);
  }

  private listen(stream: ClientHttp2Stream): void {
    const { receiver } = this;
    onRawHead(stream, 'headers', (status, raw) => receiver.onHint(status, fieldLines(raw)));
    onRawTrailers(stream, (raw) => {
      this.trailers = fieldLines(raw);
    });
    onRawHead(stream, 'response', (status, raw, flags) => {
      this.answered = true;
      receiver.onHead({ status, headers: fieldLines(raw) });
      // gRPC's "trailers only" answer must stay one frame.
      if (flags & constants.NGHTTP2_FLAG_END_STREAM) this.complete();
    });
    const broken = (cause?: Error): void => {
      const retryable = stream.rstCode === constants.NGHTTP2_REFUSED_STREAM;
      this.fail(new ProxyError(this.codeFor(stream, cause), { cause, retryable }));
    };
    stream.on('continue', () => receiver.onHint(100, []));
    stream.on('data', (chunk: Buffer) => receiver.onData(chunk) || stream.pause());
    const isWhole = watchForEnd(stream);
    stream.on('end', () => (this.answered && isWhole() ? this.complete() : broken()));
    stream.on('error', broken).on('close', broken);
  }

  private codeFor({ rstCode }: ClientHttp2Stream, cause: Error | undefined): ErrorCode {
    // Node resets a stream with this code when a head has too many fields or bytes.
    if (rstCode === constants.NGHTTP2_ENHANCE_YOUR_CALM) return 'http_response_header_section_size';
    if (this.answered) return 'http_response_incomplete';
    const garbled = errorCode(cause) === 'ERR_HTTP2_ERROR' || rstCode === constants.NGHTTP2_PROTOCOL_ERROR;
    return garbled ? 'http_protocol_error' : 'connection_terminated';
  }

  private complete(): void {
    if (this.done) return;
    this.done = true;
    // A stream that does not close by itself is still sending a body, which the server has answered without.
    setImmediate(() => this.stream?.destroyed || this.aborter.abort());
    this.release();
    this.receiver.onEnd(this.trailers);
  }

  private release(): void {
    if (this.request.body instanceof Readable) this.request.body.destroy();
    this.onDone();
  }
}
