/** Reads all of an upload before a backend is asked. */
import { addAbortSignal, type Readable } from 'node:stream';
import type { HeaderList } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import type { Backend, Body, RequestContext, ResponseSink } from '../../request/backend.js';
import { defineError, ProxyError, proxyError } from '../../request/errors.js';
import { deriveRequest, serveSafely } from '../../request/layer.js';
import { now } from '../../timing/clock.js';
import { InterceptingSink } from './intercepting-sink.js';
import type { BufferStore } from './store.js';
import { StoredBody } from './stored-body.js';

const storageFailed = defineError(
  'buffer_storage_failed',
  proxyError(507, 'The proxy has no room on disk for the upload.', 'proxy_internal_response'),
);

const tooLarge = (): ProxyError => new ProxyError('body_too_large', { cause: 'it is too large to be buffered' });

/** A body that has arrived in full. Its holder must call `release` when no attempt needs it any more. */
interface WholeBody extends Body {
  readonly length: number;
  readonly onDisk?: boolean;
  release(): void;
}

/** For a body that its owner has in memory already. */
function borrowed(body: Body, length: number): WholeBody {
  return {
    length,
    trailers: body.trailers,
    get replayable() {
      return body.replayable;
    },
    get movedAt() {
      return body.movedAt;
    },
    open: (spanId) => body.open(spanId),
    collect: (limit) => body.collect(limit),
    release(): void {},
  };
}

async function fill(stored: StoredBody, content: Buffer | Readable, signal: AbortSignal, maxBytes: number) {
  // A body that breaks off never ends its stream, but it does abort the request.
  const chunks: AsyncIterable<Buffer> | Buffer[] = Buffer.isBuffer(content)
    ? [content]
    : addAbortSignal(signal, content);
  for await (const chunk of chunks) {
    if (stored.length + chunk.length > maxBytes) return tooLarge();
    await stored.add(chunk);
  }
  return undefined;
}

async function bufferBody(
  request: RequestContext,
  body: Body,
  store: BufferStore,
  maxBytes: number,
): Promise<WholeBody | ProxyError> {
  const announced = body.length ?? 0;
  if (announced > maxBytes) return tooLarge();
  if (body.variesByAttempt) {
    const whole = await body.collect(maxBytes);
    return whole ? borrowed(body, whole.length) : tooLarge();
  }
  // The refusal comes before 100 Continue, so that the client need not send what cannot be kept.
  if (announced > Math.max(store.memoryLimit(request.budget), request.limits.bufferedOnDisk))
    return storageFailed({ cause: 'the body is larger than limits.bufferedOnDisk' });
  const { content } = body.open(request.exchange.spanId);
  if (Buffer.isBuffer(content) && body.replayable)
    return content.length > maxBytes ? tooLarge() : borrowed(body, content.length);

  const stored = new StoredBody(request, store);
  let failure: ProxyError | undefined;
  try {
    failure = await fill(stored, content, request.cancellation.signal, maxBytes);
    if (!failure) await stored.finish(body.trailers);
  } catch (cause) {
    failure = request.cancellation.cancelled ? new ProxyError('client_closed') : storageFailed({ cause });
  }
  if (failure) stored.release();
  return failure ?? stored;
}

/** Releases the body when the backend is done with it, however that comes about. */
class ReleasingSink extends InterceptingSink {
  constructor(
    next: ResponseSink,
    private readonly body: WholeBody,
  ) {
    super(next);
  }

  override send(head: ResponseHead, body: Buffer | undefined): void {
    this.body.release();
    super.send(head, body);
  }

  override end(trailers?: HeaderList): void {
    this.body.release();
    super.end(trailers);
  }

  override fail(error: ProxyError): void {
    this.body.release();
    super.fail(error);
  }

  override cancel(reason?: ProxyError): void {
    super.cancel(reason);
    this.body.release();
  }
}

/**
 * Has `backend` serve the request once all of its body has arrived. The backend gets a replayable body of known length,
 * which is freed when it has answered or is cancelled. A body over `maxBytes` is refused with 413.
 */
export async function serveWithWholeBody(
  backend: Backend,
  request: RequestContext,
  sink: ResponseSink,
  store: BufferStore,
  maxBytes = Number.POSITIVE_INFINITY,
): Promise<void> {
  const { exchange } = request;
  if (!request.body) return backend.serve(request, sink);
  const run = exchange.beginStage('buffer');
  const body = await bufferBody(request, request.body, store, maxBytes);
  // The request may have ended, and been recorded, while its body was read.
  if (!sink.waiting) return body instanceof ProxyError ? undefined : body.release();
  run.end = now();
  if (body instanceof ProxyError) {
    run.error = body;
    if (body.side === 'proxy') store.note(exchange, 'request', 'failed');
    return sink.fail(body);
  }
  store.note(exchange, 'request', body.onDisk ? 'disk' : 'memory');
  serveSafely(backend, deriveRequest(request, { body }), new ReleasingSink(sink, body));
}
