/** The request as a backend gets it. The client's own is never changed. */

import { type HeaderList, HOP_BY_HOP, indexOfHeader, lowerCaseName, tokens } from '../http/headers.js';
import { memoize } from '../memory/memoize.js';
import { forMirror } from '../trace/tracer.js';
import type { Exchange } from './exchange.js';
import { addForwarded } from './forwarded.js';
import { annotationsOfAllHops } from './hops.js';
import { prefixLength } from './path.js';
import type { Route } from './route.js';
import type { Runtime } from './runtime.js';

/** Never copied: they belong to one hop or to the framing, or the proxy writes its own. */
const REPLACED = new Set([
  ...HOP_BY_HOP,
  'content-length',
  'expect',
  'forwarded',
  'host',
  'via',
  'x-forwarded-for',
  'x-forwarded-host',
  'x-forwarded-proto',
  'x-request-id',
]);

const viaEntry = memoize((version) => `${version} tracegate`);

function isWithheld(name: string, exchange: Exchange, runtime: Runtime): boolean {
  if (REPLACED.has(name) || exchange.tracing?.tracer.withholds(name, exchange.trusted)) return true;
  if (!name.startsWith('x')) return false;
  // CGI-style backends cannot tell an underscore from a hyphen.
  const hyphenated = name.replaceAll('_', '-');
  if (hyphenated.startsWith('x-forwarded-')) return !exchange.viaTrustedProxy || hyphenated !== name;
  if (hyphenated === 'x-debug-level') return runtime.debugFrom !== undefined && !runtime.debugFrom(exchange.clientIp);
  return hyphenated === 'x-request-id';
}

/** Strips first and adds ours after, so that naming one of ours in `Connection` cannot remove it. */
function forwardHeaders(exchange: Exchange, runtime: Runtime): HeaderList {
  const { lines, method } = exchange;
  const connection = exchange.header('connection');
  const named = connection === undefined || connection === 'keep-alive' ? undefined : new Set(tokens(connection));
  const earlier = exchange.madeFor && annotationsOfAllHops(exchange);
  const out: HeaderList = [];
  for (let i = 0; i < lines.length; i += 2) {
    const name = lines[i] as string;
    const lower = lowerCaseName(name);
    if (earlier?.some((annotation) => annotation.distrusts?.(lower))) continue;
    if (!isWithheld(lower, exchange, runtime) && !named?.has(lower)) out.push(name, lines[i + 1] as string);
  }
  if (method === 'OPTIONS' || method === 'TRACE') countDown(out);

  addForwarded(out, exchange);
  const via = exchange.header('via');
  const us = viaEntry(exchange.version);
  out.push('via', via ? `${via}, ${us}` : us, 'x-request-id', exchange.requestId);
  const te = exchange.header('te');
  if (te !== undefined && tokens(te).includes('trailers')) out.push('te', 'trailers');
  if (exchange.baggage !== undefined) out.push('baggage', exchange.baggage);
  return out;
}

/** RFC 9110 §7.6.2. */
function countDown(headers: HeaderList): void {
  const index = indexOfHeader(headers, 'max-forwards') + 1;
  if (index > 0 && /^\d{1,9}$/.test(headers[index] ?? '')) headers[index] = String(Number(headers[index]) - 1);
}

function stripPrefix(exchange: Exchange, route: Route): void {
  const length = prefixLength(exchange.path, route.segments.length);
  const rest = exchange.target.slice(length);
  exchange.forwardTarget = rest.startsWith('/') ? rest : `/${rest}`;
  // Backends build redirects from it, and one that began with `//` would lead to another host.
  const prefix = exchange.path.slice(0, length).replace(/\/+/g, '/').replaceAll('\\', '%5C');
  const earlier = indexOfHeader(exchange.forwardHeaders, 'x-forwarded-prefix');
  if (earlier >= 0) exchange.forwardHeaders[earlier + 1] += prefix;
  else if (prefix) exchange.forwardHeaders.push('x-forwarded-prefix', prefix);
}

/** Sets the target and headers that stages then edit. */
export function prepareForwarding(exchange: Exchange, route: Route, runtime: Runtime): void {
  exchange.forwardHeaders = forwardHeaders(exchange, runtime);
  if (route.stripPrefix) stripPrefix(exchange, route);
}

/** Appends the trace headers that make `spanId` the backend's parent. */
export function injectTrace(out: HeaderList, { tracing, trace, route, madeFor }: Exchange, spanId: string): HeaderList {
  const start = out.length;
  if (trace) tracing?.tracer.inject(out, madeFor?.kind.isCopy ? forMirror(trace) : trace, spanId);
  for (let i = out.length - 2; i >= start; i -= 2)
    if (route?.editedHeaders.includes(out[i] as string)) out.splice(i, 2);
  return out;
}

/** Fresh headers for one attempt. `host` is used unless a header edit has set one. */
export function attemptHeaders(exchange: Exchange, host: string, spanId: string): HeaderList {
  const headers = exchange.forwardHeaders.slice();
  if (indexOfHeader(headers, 'host') < 0) headers.push('host', host);
  return injectTrace(headers, exchange, spanId);
}
