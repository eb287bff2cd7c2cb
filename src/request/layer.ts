/** Helpers for layers: backends that answer in another's place, or stand between it and the client. */
import type { HeaderList } from '../http/headers.js';
import type { ResponseHead } from '../http/messages.js';
import type { Backend, Producer, RequestContext, ResponseSink } from './backend.js';
import { ProxyError } from './errors.js';

/** The most of a body in memory that is written at once, so that a slow client holds little of the budget. */
export const SLICE_BYTES = 64 * 1024;

/** A backend that serves in another way than `inner`, and is like it in all else. */
export function layerOver(inner: Backend, serve: Backend['serve']): Backend {
  const { stageName, guards, hasBasePath } = inner;
  return { stageName, guards, hasBasePath, serve };
}

/** Has a backend answer where no caller waits to catch its failure, as in a callback. A bug then fails the sink. */
export function serveSafely(backend: Backend, request: RequestContext, sink: ResponseSink): void {
  const fail = (cause: unknown): void => sink.fail(new ProxyError('proxy_internal_error', { cause }));
  try {
    backend.serve(request, sink)?.catch(fail);
  } catch (cause) {
    fail(cause);
  }
}

/** Passes everything on to `next`, the producer included. A layer overrides what it changes. */
export class PassingSink implements ResponseSink {
  constructor(protected readonly next: ResponseSink) {}

  get producer(): Producer | undefined {
    return this.next.producer;
  }

  set producer(producer: Producer | undefined) {
    this.next.producer = producer;
  }

  get waiting(): boolean {
    return this.next.waiting;
  }

  /** A subclass that keeps pieces must override this with false. */
  get takesPooledBuffers(): boolean {
    return this.next.takesPooledBuffers === true;
  }

  hint(status: number, headers: HeaderList): void {
    this.next.hint(status, headers);
  }

  send(head: ResponseHead, body: Buffer | undefined): void {
    this.next.send(head, body);
  }

  open(head: ResponseHead): void {
    this.next.open(head);
  }

  write(chunk: Buffer): boolean {
    return this.next.write(chunk);
  }

  end(trailers?: HeaderList): void {
    this.next.end(trailers);
  }

  fail(error: ProxyError): void {
    this.next.fail(error);
  }
}

/** The same request with some parts replaced. A part that is given as undefined is removed. */
export function deriveRequest(request: RequestContext, changes: Partial<RequestContext>): RequestContext {
  const { exchange, body, upgrade, limits, budget, runtime, cancellation } = request;
  const abort = (error: ProxyError): void => request.abort(error);
  return { exchange, body, upgrade, limits, budget, runtime, cancellation, abort, ...changes };
}
