import { headerValue } from '../../http/headers.js';
import { Attempt } from '../../request/attempt.js';
import { Exchange } from '../../request/exchange.js';
import type { TraceContext } from '../../trace/tracer.js';

/** No id, target or header holds it, since the parsers refuse it. */
const SEPARATOR = '\n';
/** Room to spare, so that a buffer is seldom replaced for a slightly longer request. */
const SPARE_BYTES = 512;

type Mutable<Type> = { -readonly [Key in keyof Type]: Type[Key] };

/** What a search reads of a record. */
export type Searchable = Pick<
  Exchange,
  'start' | 'end' | 'status' | 'failed' | 'routeName' | 'trace' | 'requestId' | 'target'
>;

/** These fields are numbers, which are overwritten in place, or mostly point to what lives long anyway. */
function copyRequestFields(from: Exchange, to: Mutable<Exchange>): void {
  to.peer = from.peer;
  to.start = from.start;
  to.time = from.time;
  to.end = from.end;
  to.method = from.method;
  to.knownMethod = from.knownMethod;
  to.version = from.version;
  to.parsedAuthority = from.parsedAuthority;
  to.headSize = from.headSize;
  to.headMemory = from.headMemory;
  to.scheme = from.scheme;
  to.clientIp = from.clientIp;
  to.clientPort = from.clientPort;
  to.viaTrustedProxy = from.viaTrustedProxy;
  to.forwardedHost = from.forwardedHost;
  to.logLevel = from.logLevel;
  to.authUser = from.authUser;
  to.annotations = from.annotations;
  to.route = from.route;
  to.routeName = from.routeName;
  to.tracing = from.tracing;
  to.invalidTrace = from.invalidTrace;
  to.trusted = from.trusted;
  to.baggage = from.baggage;
  to.exported = from.exported;
  to.forwardHeaders = from.forwardHeaders;
  to.stages = from.stages;
  to.status = from.status;
  to.grpcStatus = from.grpcStatus;
  to.bytesSent = from.bytesSent;
}

function copyAttemptFields(from: Attempt, to: Mutable<Attempt>): void {
  to.endpoint = from.endpoint;
  to.protocol = from.protocol;
  to.start = from.start;
  to.sent = from.sent;
  to.answered = from.answered;
  to.end = from.end;
  to.reused = from.reused;
  to.status = from.status;
}

function copyTraceFields(from: TraceContext, to: TraceContext): void {
  to.parentId = from.parentId;
  to.sampled = from.sampled;
  to.debug = from.debug;
  to.random = from.random;
  to.origin = from.origin;
  to.format = from.format;
  to.rule = from.rule;
  to.extras = from.extras;
  to.link = from.link;
  to.marker = from.marker;
}

/** Whether the request went the ordinary way, so that only a sub-request that begins late can change its record. */
export function isPackable({ error, subRequests, attempts, lastAttempt }: Exchange): boolean {
  if (error || subRequests.length > 0 || attempts.length > 1) return false;
  return !lastAttempt || (lastAttempt.end !== 0 && !lastAttempt.error);
}

/**
 * A reusable copy of a request's record. The record itself is some forty young objects, which the garbage collector would
 * copy twice while they are stored. Here the text is bytes outside the heap, and the rest is written over the last copy.
 */
export class PackedRecord {
  private readonly request: Exchange;
  private attempt: Attempt | undefined = undefined;
  private trace: TraceContext | undefined = undefined;
  /** The request's header names. As property keys they are shared between requests, and old already. */
  private readonly names: string[] = [];
  private bytes = Buffer.alloc(0);
  private length = 0;

  constructor(first: Exchange) {
    this.request = new Exchange(first.peer, {
      method: '',
      target: '',
      version: '',
      authority: first.authority,
      headers: {},
      lines: [],
    });
  }

  get searchable(): Searchable {
    const { start, end, status, failed, routeName } = this.request;
    const [requestId = '', traceId, target = ''] = this.text().split(SEPARATOR, 3);
    return { start, end, status, failed, routeName, trace: this.traceWith(traceId), requestId, target };
  }

  isCopyOf({ start, spanId }: Exchange): boolean {
    return this.request.start === start && this.unpack().spanId === spanId;
  }

  /** Takes the place of what it held. The record must be packable. */
  pack(exchange: Exchange): this {
    const { requestId, trace, target, forwardTarget, spanId, lastAttempt, headers } = exchange;
    copyRequestFields(exchange, this.request);
    if (trace) {
      this.trace ??= { ...trace, traceId: '' };
      copyTraceFields(trace, this.trace);
    }
    if (lastAttempt) {
      this.attempt ??= new Attempt(lastAttempt.endpoint, lastAttempt.protocol);
      copyAttemptFields(lastAttempt, this.attempt);
    }
    // An empty id says that the request had no trace, or no attempt.
    const parts = [requestId, trace?.traceId ?? '', target, forwardTarget, spanId, lastAttempt?.spanId ?? ''];
    let count = 0;
    for (const name in headers) {
      const value = headers[name];
      this.names[count++] = name;
      parts.push(typeof value === 'string' ? value : (headerValue(headers, name) ?? ''));
    }
    if (count < this.names.length) this.names.length = count;
    const text = parts.join(SEPARATOR);
    if (text.length > this.bytes.length) this.bytes = Buffer.allocUnsafeSlow(text.length + SPARE_BYTES);
    this.length = this.bytes.write(text, 0, 'latin1');
    return this;
  }

  unpack(): Exchange {
    const [requestId, traceId, target = '', forwardTarget, spanId, attemptId, ...values] = this.text().split(SEPARATOR);
    const { peer, method, version, authority } = this.request;
    const headers = Object.fromEntries(this.names.map((name, index) => [name, values[index]]));
    const exchange = new Exchange(peer, { method, target, version, authority, headers, lines: [] });
    copyRequestFields(this.request, exchange);
    exchange.trace = this.traceWith(traceId);
    exchange.attempts = this.attemptsWith(attemptId);
    return Object.assign(exchange, { requestId, forwardTarget, spanId });
  }

  private traceWith(traceId: string | undefined): TraceContext | undefined {
    return this.trace && traceId ? { ...this.trace, traceId } : undefined;
  }

  private attemptsWith(spanId: string | undefined): Attempt[] {
    const { attempt } = this;
    return attempt && spanId
      ? [Object.assign(new Attempt(attempt.endpoint, attempt.protocol), attempt, { spanId })]
      : [];
  }

  private text(): string {
    return this.bytes.toString('latin1', 0, this.length);
  }
}
