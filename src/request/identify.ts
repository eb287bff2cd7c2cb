import { asLogLevel } from '../services/log.js';
import type { HeaderReader } from '../trace/format.js';
import type { FormatName } from '../trace/formats/index.js';
import { newUuid } from '../trace/ids.js';
import { ratioSampler } from '../trace/sampling.js';
import { Tracer } from '../trace/tracer.js';
import type { Exchange } from './exchange.js';
import { applyForwardedHeaders } from './forwarded.js';
import type { Runtime } from './runtime.js';

const SANE_REQUEST_ID = /^[\w.:@=+/|~-]{1,128}$/;

/** Works out who is asking, and gives the request its id. */
export function identify(exchange: Exchange, runtime: Runtime): void {
  if (exchange.peer.annotations) exchange.annotations = exchange.peer.annotations;
  if (runtime.trustedProxy(exchange.peer.ip)) applyForwardedHeaders(exchange, runtime.trustedProxy);
  const id = exchange.header('x-request-id');
  exchange.requestId = id !== undefined && SANE_REQUEST_ID.test(id) ? id : newUuid();
  if (runtime.debugFrom?.(exchange.clientIp)) exchange.logLevel = asLogLevel(exchange.header('x-debug-level') ?? '');
}

/** With tracing off, a W3C context is still read, so that the log names the trace that passes through. */
const passThroughTracer = new Tracer({
  generate: false,
  randomFlag: false,
  extract: ['w3c'],
  inject: [],
  untrusted: 'restart',
  allowedBaggage: undefined,
  sampler: ratioSampler(0),
});

/** Continues or starts the trace from what `header` finds. It follows routing, because routes have their own settings. */
export function joinTrace(
  exchange: Exchange,
  header: HeaderReader = (name) => exchange.header(name),
  formats?: readonly FormatName[],
): void {
  const { tracing } = exchange;
  exchange.trusted = tracing?.trusts?.(exchange.clientIp) ?? true;
  const context = (tracing?.tracer ?? passThroughTracer).start(header, exchange.trusted, exchange.spanName, formats);
  exchange.invalidTrace = context === 'invalid';
  exchange.trace = context === 'invalid' ? undefined : context;
  exchange.baggage ??= tracing?.tracer.baggage(header, exchange.trusted);
}
