import type { TraceSettings } from '../config/schema/trace.js';
import { type HeaderList, type HeaderMap, headerValue } from '../http/headers.js';
import type { RequestHead } from '../http/messages.js';
import { memoize } from '../memory/memoize.js';
import type { IpTest } from '../net/address.js';
import { canonicalIp } from '../net/address.js';
import type { LogLevel } from '../services/log.js';
import { now, wallTime } from '../timing/clock.js';
import { newSpanId } from '../trace/ids.js';
import type { TraceContext, Tracer } from '../trace/tracer.js';
import type { Annotation } from './annotation.js';
import type { Attempt } from './attempt.js';
import { type Authority, type Peer, parseAuthority } from './authority.js';
import type { ProxyError } from './errors.js';
import { type RouteDetails, withEditedHeaders } from './route-details.js';

export interface StageRun {
  name: string;
  start: number;
  /** 0 while it runs. */
  end: number;
  /** The refusal that the stage made. */
  error: ProxyError | undefined;
}

export interface Tracing {
  readonly settings: TraceSettings;
  readonly tracer: Tracer;
  /** Tests whether a client's trace context is trusted. When it is undefined, every client's is. */
  readonly trusts: IpTest | undefined;
  /** Whether to export an unsampled request after all. Saying yes uses up the rate cap. */
  readonly keeps: ((exchange: Exchange) => boolean) | undefined;
  readonly attributes: readonly [name: string, value: (exchange: Exchange) => string][];
}

export interface SubRequestKind {
  /** What it is for, such as `mirror`. Its spans have this as `tracegate.subrequest`. */
  readonly name: string;
  /** Whether its attempts go into the metrics of upstreams. */
  readonly countsAsUpstream: boolean;
  /** It has taken the place of the client's request, so its response is the client's. */
  readonly answersClient?: boolean;
  /** It only copies the client's request, so its failures must not get the trace kept. */
  readonly isCopy?: boolean;
  /** Trace headers that the caller has set itself, in lower case. */
  readonly editedHeaders?: readonly string[];
}

const KNOWN_METHODS = new Set('GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY'.split(' '));
const ABSOLUTE_FORM = /^https?:\/\/([^/?]*)\/?(.*)$/i;

/** The gRPC statuses that OpenTelemetry counts as a server's failure. */
const GRPC_FAILURES = new Set([2, 4, 12, 13, 14, 15]);

const NONE: never[] = [];

/** What a header's name or value costs beyond its text. */
const LINE_BYTES = 32;
const HEAD_PUNCTUATION = '  HTTP/1.1\r\n\r\n'.length;

/** The record of one request. It holds no socket or body, so it can be kept after the request has ended. */
export class Exchange {
  readonly start = now();
  /** `start` in milliseconds since 1970. */
  readonly time = wallTime(this.start);
  end = 0;

  readonly method: string;
  /** The method if it is a standard one, else `_OTHER`. */
  readonly knownMethod: string;
  /** The path and query, as sent. */
  readonly target: string;
  readonly path: string;
  readonly version: string;
  readonly parsedAuthority: Authority;
  readonly headers: HeaderMap;
  lines: HeaderList;
  /** The size of the head as HTTP/1.1 writes it. */
  readonly headSize: number;
  /** About how much memory the text of the head takes, which any piece cut from it keeps alive. */
  readonly headMemory: number;
  scheme: 'http' | 'https';

  /** The peer, or the client that a trusted proxy named. */
  clientIp: string;
  clientPort: number | undefined;
  viaTrustedProxy = false;
  /** The host that a trusted proxy says the client asked for. */
  forwardedHost: string | undefined = undefined;
  requestId = '';
  /** The level that the client asked for, if it may. */
  logLevel: LogLevel | undefined = undefined;
  authUser: string | undefined = undefined;
  annotations: readonly Annotation[] = NONE;

  route: RouteDetails | undefined = undefined;
  /** What telemetry calls the route. Empty when there is none. */
  routeName = '';

  /** Undefined when tracing is off. */
  tracing: Tracing | undefined = undefined;
  /** With tracing off, this is the context that passes through. */
  trace: TraceContext | undefined = undefined;
  /** A malformed context came in, and none was started in its place. */
  invalidTrace = false;
  /** Whether this client's trace context is trusted. */
  trusted = true;
  baggage: string | undefined = undefined;
  /** The SERVER span. */
  spanId = newSpanId();
  exported: 'sampled' | 'kept' | undefined = undefined;

  /** The path and query that the backend gets. */
  forwardTarget: string;
  /** The headers that the backend gets, before each attempt adds its own. */
  forwardHeaders: HeaderList = NONE;
  stages: StageRun[] | undefined = undefined;
  attempts: readonly Attempt[] = NONE;
  subRequests: readonly Exchange[] = NONE;
  /** Set in the record of a sub-request. */
  madeFor: { parent: Exchange; kind: SubRequestKind } | undefined = undefined;

  status = 0;
  grpcStatus: number | undefined = undefined;
  bytesSent = 0;
  error: ProxyError | undefined = undefined;

  constructor(
    readonly peer: Peer,
    head: RequestHead,
  ) {
    // RFC 9112 §3.2.2: the authority of an absolute target takes the place of Host.
    const absolute = head.target.startsWith('/') ? null : ABSOLUTE_FORM.exec(head.target);
    this.method = head.method;
    this.knownMethod = KNOWN_METHODS.has(head.method) ? head.method : '_OTHER';
    this.target = this.forwardTarget = absolute ? `/${absolute[2]}` : head.target;
    this.path = pathOf(this.target);
    this.version = head.version;
    this.parsedAuthority = parseAuthority(peer, absolute?.[1] ?? head.authority);
    this.headers = head.headers;
    this.lines = head.lines;
    let text = head.target.length;
    for (const part of head.lines) text += part.length;
    this.headSize = head.method.length + text + head.lines.length * 2 + HEAD_PUNCTUATION;
    this.headMemory = text + head.lines.length * LINE_BYTES;
    this.scheme = peer.secure ? 'https' : 'http';
    this.clientIp = peer.ip;
    this.clientPort = peer.port;
  }

  header(lowerName: string): string | undefined {
    return headerValue(this.headers, lowerName);
  }

  get authority(): string {
    return this.parsedAuthority.authority;
  }

  get host(): string {
    return this.parsedAuthority.host;
  }

  get query(): string {
    return this.target.slice(this.path.length + 1);
  }

  get canonicalClientIp(): string {
    return canonicalIp(this.clientIp);
  }

  get isGrpc(): boolean {
    return this.version === '2' && /^application\/grpc($|[+;])/.test(this.header('content-type') ?? '');
  }

  get lastAttempt(): Attempt | undefined {
    return this.attempts.at(-1);
  }

  get spanName(): string {
    const method = this.knownMethod === '_OTHER' ? 'HTTP' : this.method;
    return this.routeName ? `${method} ${this.routeName}` : method;
  }

  /** Whether the proxy or a backend failed, as opposed to a success or a client's mistake. */
  get failed(): boolean {
    if (this.status >= 500 || (this.error && this.error.side !== 'client')) return true;
    return this.grpcStatus !== undefined && GRPC_FAILURES.has(this.grpcStatus);
  }

  /** The `error.type` of the span and the metrics; empty for a success. */
  get errorType(): string {
    if (this.error) return this.error.code;
    if (this.status >= 400) return String(this.status);
    return this.failed ? `grpc_${this.grpcStatus}` : '';
  }

  /** About how much memory the record holds beyond its fixed size. */
  get footprint(): number {
    let bytes = this.headMemory;
    for (const annotation of this.annotations) bytes += annotation.bytes ?? 0;
    return bytes;
  }

  annotate(annotation: Annotation): void {
    this.annotations = [...this.annotations, annotation];
  }

  /** The first annotation of this class. */
  annotation<Kind extends Annotation>(kind: abstract new (...args: never[]) => Kind): Kind | undefined {
    return this.annotations.find((annotation) => annotation instanceof kind) as Kind | undefined;
  }

  /** The record of a sub-request: the same client, route and trace, with another request for the backend. */
  forSubRequest(
    { name, countsAsUpstream, isCopy, editedHeaders }: SubRequestKind,
    method: string,
    target: string,
    lines: HeaderList,
  ): Exchange {
    const { authority, headers, route } = this;
    // The HTTP version given here keeps a sub-request that is made for a gRPC call from counting as a gRPC call itself.
    const child = new Exchange(this.peer, { method, target: this.target, version: '1.1', authority, headers, lines });
    child.scheme = this.scheme;
    child.clientIp = this.clientIp;
    child.clientPort = this.clientPort;
    child.forwardedHost = this.forwardedHost;
    child.requestId = this.requestId;
    child.authUser = this.authUser;
    child.annotations = this.annotations;
    child.route = route && editedHeaders ? withEditedHeaders(route, editedHeaders) : route;
    child.routeName = this.routeName;
    child.tracing = this.tracing;
    child.trace = this.trace;
    child.baggage = this.baggage;
    child.spanId = this.spanId;
    child.forwardTarget = target;
    child.forwardHeaders = lines;
    child.madeFor = { parent: this, kind: { name, countsAsUpstream, isCopy } };
    this.subRequests = [...this.subRequests, child];
    return child;
  }

  /** Frees what is not needed once the request is recorded, since the garbage collector copies all that a stored record holds. */
  dropHeaderLines(): void {
    this.lines = NONE;
    // The explorer shows the baggage, or with tracing off the context, that went upstream.
    if (this.tracing && this.baggage === undefined) this.forwardHeaders = NONE;
    for (const child of this.subRequests) if (child.end !== 0) child.lines = child.forwardHeaders = NONE;
  }

  /** Notes that a stage begins. Whoever calls it sets `end`. */
  beginStage(name: string): StageRun {
    const run = { name, start: now(), end: 0, error: undefined };
    this.stages ??= [];
    this.stages.push(run);
    return run;
  }
}

/** What the router reads of a request. */
export type RouteRequest = Pick<
  Exchange,
  | 'host'
  | 'authority'
  | 'method'
  | 'path'
  | 'query'
  | 'header'
  | 'lines'
  | 'scheme'
  | 'peer'
  | 'clientIp'
  | 'viaTrustedProxy'
>;

/** A version as logs and CGI spell it. */
export const protocolName = memoize((version) => `HTTP/${version === '2' ? '2.0' : version}`);

export function pathOf(target: string): string {
  const mark = target.indexOf('?');
  return mark < 0 ? target : target.slice(0, mark);
}
