import { headerValue } from '../../http/headers.js';
import { Attempt } from '../../request/attempt.js';
import { Exchange } from '../../request/exchange.js';
import type { TraceContext } from '../../trace/tracer.js';
import type { RecordPage } from './record-pages.js';

/** No id, target or header holds it, since the parsers refuse it. */
const SEPARATOR = '\n';

type Mutable<Type> = { -readonly [Key in keyof Type]: Type[Key] };

/** What a search reads of a record. */
export interface Searchable
  extends Pick<Exchange, 'start' | 'end' | 'status' | 'failed' | 'routeName' | 'requestId' | 'target'> {
  trace: Pick<TraceContext, 'traceId'> | undefined;
}

/** The fields that are small integers, or mostly point to what lives long anyway. Those that a search reads come first. */
function valuesOf(request: Exchange) {
  const { trace, lastAttempt: attempt } = request;
  // biome-ignore format: a line for each topic, as in `fieldsFrom`
  return [
    request.failed, request.status, request.routeName,
    request.peer, request.method, request.knownMethod, request.version, request.scheme, request.parsedAuthority,
    request.headSize, request.headMemory, request.forwardHeaders,
    request.clientIp, request.clientPort, request.viaTrustedProxy, request.forwardedHost, request.authUser,
    request.route, request.stages, request.annotations, request.logLevel, request.grpcStatus,
    request.tracing, request.invalidTrace, request.trusted, request.baggage, request.exported,
    trace?.parentId, trace?.sampled, trace?.debug, trace?.random, trace?.origin,
    trace?.format, trace?.rule, trace?.extras, trace?.link, trace?.marker,
    attempt?.endpoint, attempt?.protocol, attempt?.reused, attempt?.status,
  ] as const;
}

function numbersOf({ start, end, time, bytesSent, lastAttempt: attempt }: Exchange) {
  // biome-ignore format: a line for each topic, as in `fieldsFrom`
  return [
    start, end, time, bytesSent,
    attempt?.start ?? 0, attempt?.sent ?? 0, attempt?.answered ?? 0, attempt?.end ?? 0,
  ] as const;
}

/** The request's header names follow the values. As property keys they are shared between requests, and old already. */
type Values = [...ReturnType<typeof valuesOf>, ...names: string[]];
type Numbers = Mutable<ReturnType<typeof numbersOf>>;

/** The inverse of `valuesOf` and `numbersOf`. */
function fieldsFrom(values: Values, numbers: Numbers) {
  const request = {} as Mutable<Exchange>;
  const trace: Partial<TraceContext> = {};
  const attempt: Partial<Mutable<Attempt>> = {};
  let names: string[];
  // biome-ignore format: a line for each topic, as in `valuesOf`
  [
    , request.status, request.routeName,
    request.peer, request.method, request.knownMethod, request.version, request.scheme, request.parsedAuthority,
    request.headSize, request.headMemory, request.forwardHeaders,
    request.clientIp, request.clientPort, request.viaTrustedProxy, request.forwardedHost, request.authUser,
    request.route, request.stages, request.annotations, request.logLevel, request.grpcStatus,
    request.tracing, request.invalidTrace, request.trusted, request.baggage, request.exported,
    trace.parentId, trace.sampled, trace.debug, trace.random, trace.origin,
    trace.format, trace.rule, trace.extras, trace.link, trace.marker,
    attempt.endpoint, attempt.protocol, attempt.reused, attempt.status,
    ...names
  ] = values;
  // biome-ignore format: a line for each topic, as in `numbersOf`
  [
    request.start, request.end, request.time, request.bytesSent,
    attempt.start, attempt.sent, attempt.answered, attempt.end,
  ] = numbers;
  return { request, trace: trace as TraceContext, attempt: attempt as Attempt, names };
}

/** Whether the request went the ordinary way, so that only a sub-request that begins late can change its record. */
export function isPackable({ error, subRequests, attempts, lastAttempt }: Exchange): boolean {
  if (error || subRequests.length > 0 || attempts.length > 1) return false;
  return !lastAttempt || (lastAttempt.end !== 0 && !lastAttempt.error);
}

/**
 * Where a copy of a request's record lies in a page. The record itself is some forty young objects, which the garbage
 * collector would copy twice while they are stored.
 */
export class PackedRecord {
  private page!: RecordPage;
  private valuesStart = 0;
  private valuesEnd = 0;
  private numbersStart = 0;
  private numbersEnd = 0;
  private textStart = 0;
  private textEnd = 0;

  constructor(exchange: Exchange, page: RecordPage) {
    this.pack(exchange, page);
  }

  get searchable(): Searchable {
    const [failed, status, routeName] = this.values;
    const [start, end] = this.numbers;
    const [requestId = '', traceId, target = ''] = this.text.split(SEPARATOR, 3);
    return { start, end, status, failed, routeName, trace: traceId ? { traceId } : undefined, requestId, target };
  }

  isCopyOf({ start, spanId }: Exchange): boolean {
    return this.numbers[0] === start && this.unpack().spanId === spanId;
  }

  /** Stands for this record from now on. The record must be packable. */
  pack(exchange: Exchange, page: RecordPage): void {
    const { requestId, trace, target, forwardTarget, spanId, lastAttempt, headers } = exchange;
    this.page = page;
    this.valuesStart = page.valueCount;
    this.numbersStart = page.numberCount;
    this.textStart = page.text.length;
    page.addValues(valuesOf(exchange));
    page.addNumbers(numbersOf(exchange));
    // An empty id says that the request had no trace, or no attempt.
    const parts = [requestId, trace?.traceId ?? '', target, forwardTarget, spanId, lastAttempt?.spanId ?? ''];
    for (const name in headers) {
      // V8 reads the loop's own key without a lookup, which it cannot do inside `headerValue`.
      const value = headers[name];
      page.addValue(name);
      parts.push(typeof value === 'string' ? value : (headerValue(headers, name) ?? ''));
    }
    page.text.latin1(parts.join(SEPARATOR));
    this.valuesEnd = page.valueCount;
    this.numbersEnd = page.numberCount;
    this.textEnd = page.text.length;
  }

  unpack(): Exchange {
    const { request, trace, attempt, names } = fieldsFrom(this.values, this.numbers);
    const [requestId, traceId, target = '', forwardTarget, spanId, attemptId, ...texts] = this.text.split(SEPARATOR);
    const { peer, method, version, parsedAuthority } = request;
    const headers = Object.fromEntries(names.map((name, index) => [name, texts[index]]));
    const head = { method, target, version, authority: parsedAuthority.authority, headers, lines: [] };
    const exchange = Object.assign(new Exchange(peer, head), request, { requestId, forwardTarget, spanId });
    if (traceId) exchange.trace = { ...trace, traceId };
    if (attemptId)
      exchange.attempts = [
        Object.assign(new Attempt(attempt.endpoint, attempt.protocol), attempt, { spanId: attemptId }),
      ];
    return exchange;
  }

  private get values(): Values {
    return this.page.values.slice(this.valuesStart, this.valuesEnd) as Values;
  }

  private get numbers(): Numbers {
    return this.page.numbers.slice(this.numbersStart, this.numbersEnd) as Numbers;
  }

  private get text(): string {
    return this.page.text.content.toString('latin1', this.textStart, this.textEnd);
  }
}
