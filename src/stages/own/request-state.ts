import type { Duplex } from 'node:stream';
import { indexOfHeader } from '../../http/headers.js';
import { Reservation } from '../../memory/budget.js';
import type { Cancellation } from '../../request/cancellation.js';
import { memoryExhausted, ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import { discardFilter } from '../../request/filtered-body.js';
import { withEditedHeaders } from '../../request/route-details.js';
import type { StageContext } from '../../request/stage.js';
import { ignore } from '../../system/errors.js';
import { RefusalError } from './errors.js';
import { EditedHeaders } from './headers.js';
import { StageNotes } from './notes.js';

/** What all of a request's own stages share while it lasts. */
export class RequestState {
  readonly state = {};
  readonly notes = new StageNotes();
  /** Undefined until a hook that has it is called, and again after the request. */
  context: StageContext | undefined;
  /** That of `context`. It is kept after the request, since a hook may first read its signal then. */
  cancellation: Cancellation | undefined;
  /** Whether a `request` hook is under way, so that the body has not yet gone to the backend. */
  bodyUnsent = false;
  private ended = false;
  private editor: EditedHeaders | undefined;
  private collected: Buffer | undefined;
  private reading: Promise<unknown> = Promise.resolve();
  private reservation: Reservation | undefined;
  private readonly streams: Duplex[] = [];

  constructor(readonly exchange: Exchange) {
    exchange.annotate(this.notes);
  }

  get headers(): Headers {
    if (!this.editor) {
      const { forwardHeaders, authority } = this.exchange;
      const lines = [...forwardHeaders];
      // Each attempt adds these two, but a stage may want to read them.
      if (indexOfHeader(lines, 'host') < 0) lines.push('host', authority);
      const length = this.exchange.header('content-length');
      if (length !== undefined) lines.push('content-length', length);
      this.editor = new EditedHeaders(lines);
    }
    return this.editor.headers;
  }

  /** Sends the edits that have been made so far upstream. */
  applyHeaders(): void {
    const { editor, exchange } = this;
    if (!editor) return;
    editor.writeTo(exchange.forwardHeaders, 'request');
    const { route, tracing } = exchange;
    const traceHeaders = [...editor.edited].filter((name) => tracing?.tracer.withholds(name, true));
    // As with `requestHeaders`, the proxy then writes no second header of that name.
    if (route && traceHeaders.length > 0) exchange.route = withEditedHeaders(route, traceHeaders);
  }

  /** Calls take turns, since a body can be collected by only one at a time. */
  body(limit: number): Promise<Buffer> {
    const copy = this.reading.then(() => this.copyBody(limit));
    this.reading = copy.then(ignore, ignore);
    return copy;
  }

  /** Has a stream freed when the request ends, even if it never got to be read. */
  own(stream: Duplex): Duplex {
    if (this.ended) discardFilter(stream);
    else this.streams.push(stream);
    return stream;
  }

  end(): void {
    this.ended = true;
    this.reservation?.release();
    this.context = this.collected = undefined;
    for (const stream of this.streams.splice(0)) discardFilter(stream);
  }

  private async copyBody(limit: number): Promise<Buffer> {
    if (!(limit >= 0) || typeof limit !== 'number') throw new TypeError('the limit of body() is a number of bytes');
    const { context } = this;
    if (!context) throw new Error('the request has ended, and its body is gone');
    if (!context.body) return Buffer.alloc(0);
    if (!this.collected && !this.bodyUnsent) throw new Error('the body is gone; call body() in "request" first');
    const body = this.collected ?? (await context.body.collect(limit));
    if (this.ended || context.cancellation.cancelled) throw new Error('the request ended before its body was complete');
    if (!body || body.length > limit) {
      const message = `the body is larger than ${limit} bytes`;
      throw new RefusalError(message, new ProxyError('body_too_large', { cause: message }));
    }
    this.reservation ??= new Reservation(context.budget);
    // The first call also keeps the original, for later hooks.
    const bytes = this.reservation.bytes + body.length * (this.collected ? 1 : 2);
    if (!this.reservation.resize(bytes, 'body'))
      throw new RefusalError('limits.buffered is used up', memoryExhausted());
    this.collected = body;
    // Not from Node's pool, where `buffer` would show other requests' bytes.
    const copy = Buffer.allocUnsafeSlow(body.length);
    body.copy(copy);
    return copy;
  }
}
