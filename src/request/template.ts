import type { Family, Reference, Template, Variable } from '../config/template.js';
import { formDecode, percentDecode, percentEncode, toWire } from '../http/headers.js';
import { bracketed, canonicalIp } from '../net/address.js';
import { baggageValue } from '../trace/baggage.js';
import type { Exchange } from './exchange.js';
import { segmentsOf } from './path.js';

type Lookup = (exchange: Exchange) => string | undefined;

/** Gives bytes held as Latin-1, like all request text. */
export type Render = (exchange: Exchange) => string;

/** An HTTP/1.0 request may name no host. */
const serverAuthority = ({ peer }: Exchange): string => `${bracketed(canonicalIp(peer.serverIp))}:${peer.serverPort}`;

const VARIABLES: Record<Variable, Lookup> = {
  'client.ip': (exchange) => exchange.canonicalClientIp,
  'client.port': (exchange) => exchange.clientPort?.toString(),
  'server.ip': (exchange) => canonicalIp(exchange.peer.serverIp),
  'server.port': (exchange) => String(exchange.peer.serverPort),
  'tls.version': (exchange) => exchange.peer.tlsVersion,
  'request.id': (exchange) => exchange.requestId,
  'request.method': (exchange) => exchange.method,
  'request.scheme': (exchange) => exchange.scheme,
  'request.host': (exchange) => exchange.host,
  'request.authority': (exchange) => exchange.authority,
  'request.path': (exchange) => exchange.path,
  'request.query': (exchange) => exchange.query,
  'request.uri': (exchange) => exchange.target,
  'request.url': (exchange) =>
    `${exchange.scheme}://${exchange.authority || serverAuthority(exchange)}${exchange.target}`,
  route: (exchange) => toWire(exchange.routeName),
  'trace.id': (exchange) => exchange.trace?.traceId,
  'trace.sampled': (exchange) => exchange.trace?.sampled.toString(),
  'span.id': (exchange) => (exchange.tracing && exchange.trace ? exchange.spanId : undefined),
  'auth.user': (exchange) => exchange.authUser,
};

/** The value of the first `name=value` among the pairs. */
function pairValue(pairs: string[], name: string, decode: (text: string) => string): string | undefined {
  for (const pair of pairs) {
    const equals = pair.indexOf('=');
    if (equals >= 0 && decode(pair.slice(0, equals)) === name) return decode(pair.slice(equals + 1));
  }
  return undefined;
}

const FAMILIES: Record<Family, (name: string) => Lookup> = {
  'request.header': (name) => {
    const lower = name.toLowerCase();
    return (exchange) => (lower === 'host' ? exchange.authority : exchange.header(lower));
  },
  'request.query': (name) => (exchange) => pairValue(exchange.query.split('&'), name, formDecode),
  'request.cookie': (name) => (exchange) =>
    pairValue(exchange.header('cookie')?.split(';') ?? [], name, (text) => text.trim()),
  'request.param': (name) => (exchange) =>
    exchange.route?.match?.parameter(exchange.path, name) ??
    segmentsOf(exchange.path)[exchange.route?.segments.indexOf(`:${name}`) ?? -1],
  baggage: (name) => (exchange) => percentDecode(baggageValue(exchange.baggage ?? '', name) ?? ''),
};

/** Whether the value is plain text, as opposed to a piece of a URL or a header as it was sent. */
export function isDecoded(reference: Reference): boolean {
  if ('ofFeature' in reference) return true;
  if ('variable' in reference) return reference.variable === 'auth.user';
  return reference.family !== 'request.header' && reference.family !== 'request.cookie';
}

const CONTROL = /[\x00-\x08\x0a-\x1f\x7f]/g;

/** How a value is made fit for its place. It is applied to what comes from the request, not to the template's text. */
export type Escape = (value: string, reference: Reference) => string;

function lookupFor(reference: Reference): Lookup {
  if ('variable' in reference) return VARIABLES[reference.variable];
  if ('family' in reference) return FAMILIES[reference.family](toWire(reference.name));
  return ({ annotations }) => {
    for (const annotation of annotations) {
      const value = annotation.variable?.(reference.ofFeature);
      if (value !== undefined) return toWire(value);
    }
    return undefined;
  };
}

function compileReference(reference: Reference, fit: Escape | undefined): Render {
  const lookup = lookupFor(reference);
  const fallback = toWire(reference.fallback);
  return (exchange) => {
    const value = lookup(exchange);
    if (!value) return fallback;
    // Decoding may have produced a line break, which must never reach a header.
    return (fit ? fit(value, reference) : value).replace(CONTROL, percentEncode);
  };
}

export function compileTemplate(template: Template, fit?: Escape): Render {
  const parts = template.map((part) => (typeof part === 'string' ? toWire(part) : compileReference(part, fit)));
  return (exchange) => {
    let text = '';
    for (const part of parts) text += typeof part === 'string' ? part : part(exchange);
    return text;
  };
}

export function compileTemplates(named: readonly [string, Template][]): [string, Render][] {
  return named.map(([name, template]) => [name, compileTemplate(template)]);
}
