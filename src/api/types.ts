/** The JSON of the admin API. The server and the explorer page are both checked against these types. */

export type HealthStatus = 'ok' | 'degraded' | 'down';

export interface ComponentHealth {
  kind:
    | 'upstream'
    | 'auth'
    | 'mirror'
    | 'exporter'
    | 'log'
    | 'redis'
    | 'sampler'
    | 'worker'
    | 'receiver'
    | 'listener'
    | 'certificate';
  name: string;
  status: HealthStatus;
  /** Why it is not ok, or a warning about one that is. */
  detail?: string;
}

/** GET /api/health */
export interface Health {
  status: 'ok' | 'degraded' | 'draining';
  components: ComponentHealth[];
}

/** How a request's trace context was decided. */
export interface TraceDecision {
  /**
   * `continued`: the caller's trace. `generated`: none came in. `invalid`: a malformed one came in and was replaced.
   * `restarted`: an untrusted one came in and was replaced. `passed`: tracing is off for the route.
   */
  origin: 'continued' | 'generated' | 'invalid' | 'restarted' | 'passed';
  /** The format that came in, such as `w3c`. */
  format?: string;
  trusted: boolean;
  sampled: boolean;
  /** Who decided on sampling, as a sentence. */
  reason: string;
  /** Whether the proxy's spans were queued for export, and on what ground. */
  exported?: 'sampled' | 'kept';
  /** Set when `trace.keep.whole` had the backends record a request that is not sampled. */
  whole?: WholeTraceDecision;
  /** The trace that an untrusted caller sent. */
  linkedTraceId?: string;
  /** The trace headers of the last upstream attempt, as name and value. */
  sent: [string, string][];
}

/** What became of a trace that the backends recorded although it is not sampled. */
export interface WholeTraceDecision {
  /** The value of the `tracegate` member of `tracestate`. */
  marker: string;
  /**
   * `undecided`: its spans are held. `kept`: all of it goes to the collector. `dropped`: nothing spoke for it within
   * `receiver.wait`. `capped`: it would be kept but for `perSecond`. `unknown`: the receiver does not remember it.
   */
  state: 'undecided' | 'kept' | 'dropped' | 'capped' | 'unknown';
  /** The state and its ground, as a sentence. */
  reason: string;
}

/** One request. Beside the keys named here it has every other access-log field that has a value. */
export interface RequestItem {
  /** Unique in the store, ordered by the time the request ended, and usable as a cursor. */
  id: string;
  time: string;
  status: number;
  duration_secs: number;
  request_id: string;
  method?: string;
  path?: string;
  path_and_query?: string;
  client_ip?: string;
  route?: string;
  upstream?: string;
  upstream_name?: string;
  attempts?: number;
  trace_id?: string;
  span_id?: string;
  trace_sampled?: boolean;
  /** The error code, such as `connection_refused`. */
  error?: string;
  /** Whether the proxy or a backend failed, as opposed to a success or a client's mistake. */
  failed: boolean;
  /** Only in the list, on a request that did not fail: a service has sent a failed span of its trace. */
  error_span?: boolean;
  [field: string]: string | number | boolean | undefined;
}

/** GET /api/requests */
export interface RequestPage {
  items: RequestItem[];
  nextCursor: string | null;
}

/** Attributes, redacted and cut short. A list or a map that a service sent is given as JSON text. */
export type AttributeValues = Record<string, string | number | boolean | string[] | number[] | boolean[]>;

/** Something that happened during a span. An exception is named `exception`, and has `exception.*` attributes. */
export interface SpanEventView {
  name: string;
  /** Milliseconds since 1970, by the same clock as its span's `start`. */
  time: number;
  attributes: AttributeValues;
}

/** A span of this or another trace that a span refers to. */
interface SpanLinkView {
  traceId: string;
  spanId: string;
  attributes: AttributeValues;
}

/** Callers and services choose the ids, so a parent may be missing, ids may repeat, and parents may form a cycle. */
export interface SpanView {
  /** The `service.name` of whoever made the span. The proxy's own spans have that of `Overview.service`. */
  service: string;
  /** True on a span that a service sent to the receiver, and absent on the proxy's own. */
  received?: boolean;
  spanId: string;
  parentSpanId?: string;
  name: string;
  /** Of the proxy's own, `server` is a request, `client` an upstream attempt, `internal` the pipeline or a stage. */
  kind: 'server' | 'client' | 'internal' | 'producer' | 'consumer';
  /** Milliseconds since 1970, with a fraction, by the clock of whoever made the span. */
  start: number;
  durationMs: number;
  failed: boolean;
  attributes: AttributeValues;
  /** On a client span of the proxy: the wait for a connection, the wait for the response head, and the body's transfer. */
  phases?: { connectMs: number; waitMs: number; transferMs: number };
  /** What went wrong, in plain words. On a service's span it is the message of its status. */
  explanation?: string;
  /** The library that made a received span, with its version. */
  scope?: string;
  /** The place in `TraceView.resources` of the process that made a received span. */
  resource?: number;
  events?: SpanEventView[];
  links?: SpanLinkView[];
  /** In a `TraceView`, with the receiver on: add it to `start` and to events' times to correct a skewed clock. */
  skewMs?: number;
  /**
   * In a `TraceView`, with the receiver on: the stretches, as corrected start and length in milliseconds, in which the
   * trace waited for this span itself. Those of all spans together are the critical path.
   */
  critical?: [number, number][];
}

/** A log record that a service sent with a trace's id. */
export interface LogView {
  service: string;
  /** Milliseconds since 1970, by the service's clock. */
  time: number;
  /** The span that was active. It may be missing from the trace. */
  spanId?: string;
  /** From the record's severity number, else from its severity text. */
  level?: 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal';
  body: string;
  attributes: AttributeValues;
}

/** The span that best explains a request. */
export interface Cause {
  /** `failed`: the request failed. `slow`: it took long. `hidden`: it did not fail although a service's span did. */
  kind: 'failed' | 'slow' | 'hidden';
  service: string;
  /** A span of the request's `TraceView`, or of its own `spans`. */
  spanId: string;
  /** One or two whole sentences that name the service. */
  message: string;
}

/** GET /api/requests/:id, where `:id` is an item's `id`, or a `request_id`, which gives its latest request. */
export interface RequestDetail {
  request: RequestItem;
  /** Absent when the request had no trace context and none was started. */
  trace?: TraceDecision;
  /** The proxy's own, the server span first. They are here whether or not the request was traced or sampled. */
  spans: SpanView[];
  /** Absent when nothing went wrong. It may change while services' spans arrive, some seconds after the request. */
  cause?: Cause;
}

/** GET /api/traces/:traceId, with the requests of one trace, oldest first. */
export interface TraceView {
  traceId: string;
  /** The proxy's spans, then those of the services. */
  spans: SpanView[];
  /** Empty when only the receiver knows the trace. */
  requests: RequestItem[];
  /** Oldest first. */
  logs: LogView[];
  /** The attributes of each process that sent spans, such as `service.version` and `host.name`. */
  resources: AttributeValues[];
  /** How many spans and log records are left out because the trace is too large. Absent when none is. */
  omitted?: { spans: number; logs: number };
}

export interface Traffic {
  requests: number;
  /** Those with a 5xx status or a failure on the proxy's or a backend's side. */
  errors: number;
  /** In seconds, estimated from histogram buckets; null without requests. */
  p50: number | null;
  p95: number | null;
  p99: number | null;
}

/** The traffic of a stretch of time. */
export interface TrafficByRoute {
  /** The stretch's length. */
  secs: number;
  total: Traffic;
  /** The busiest routes, at most 20. Unrouted requests have the name "". */
  routes: (Traffic & { route: string })[];
}

/** The requests that a service served: its server and consumer spans, and the roots of its own traces. */
export interface ServiceTraffic extends Traffic {
  name: string;
  /** True for the proxy itself. */
  proxy: boolean;
  /** Requests a second. */
  rate: number;
}

/** The calls from one service to another. Errors and latency are those of the called service's spans. */
export interface ServiceEdge extends Traffic {
  from: string;
  to: string;
  /** Calls a second. */
  rate: number;
}

/** Something that keeps traces from being whole. */
export interface TraceBreak {
  /**
   * `silent`: the upstream gets sampled requests and reports nothing. `restarts`: it starts traces of its own for them.
   * `orphans`: the service's spans name parents that never arrive.
   */
  kind: 'silent' | 'restarts' | 'orphans';
  /** The upstream that the requests went to, as in the access log. */
  upstream: string | null;
  /** Null for an upstream that has never told its name. */
  service: string | null;
  /** What was seen and the likely fix, in sentences. */
  detail: string;
  /** A recent trace that shows it. */
  traceId: string;
}

/** GET /api/services. It counts recorded traces only, and its lists are empty while the receiver is off. */
export interface ServiceMap {
  /** The stretch that the figures cover: about ten minutes, or the time since the start if that is less. */
  secs: number;
  /** The busiest first, as are the edges. */
  services: ServiceTraffic[];
  edges: ServiceEdge[];
  breaks: TraceBreak[];
}

/** GET /api/overview */
export interface Overview {
  service: string;
  version: string;
  /** False when `admin.requests` is off: the request routes then answer 404. */
  store: boolean;
  /** Where services send OTLP, as `host:port`. Absent when `receiver` is off. */
  receiver?: { listen: string; grpc?: string };
  /** A URL with `{{trace.id}}` in the place of the trace id. */
  traceLink?: string;
  /** One every two seconds, oldest first. Each covers the ten seconds up to `time`, in milliseconds since 1970. */
  points: (TrafficByRoute & { time: number })[];
  /** The last ten minutes, or the time since the start if that is less. */
  window: TrafficByRoute;
}

/** The body of every 4xx and 5xx from /api. */
export interface ApiError {
  error: string;
}
