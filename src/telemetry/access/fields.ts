import strftime from 'strftime';
import type { LOG_FIELDS, LogField } from '../../config/log-pattern.js';
import { foldedName } from '../../http/headers.js';
import { memoize } from '../../memory/memoize.js';
import { canonicalIp } from '../../net/address.js';
import { type Exchange, protocolName } from '../../request/exchange.js';
import { cachedPer } from '../../timing/clock.js';
import { REDACTED, type Redactor } from '../redact.js';

export type FieldValue = string | number | boolean | undefined;

/** Reads one field, redacted. Undefined when it has no value. */
export type FieldReader = (exchange: Exchange) => FieldValue;

const CLF_TIME = '%d/%b/%Y:%H:%M:%S %z';

/** Formats when the request began, in local time. The text is reused for as long as it cannot change. */
export function timeReader(format = CLF_TIME): (exchange: Exchange) => string {
  const step = /%[-_0]?L/.test(format) ? 1 : 1000;
  // `%n` would break the line.
  return startTime(step, (date) => strftime(format, date).replaceAll('\n', ' '));
}

function startTime(stepMs: number, format: (date: Date) => string): (exchange: Exchange) => string {
  const text = cachedPer(stepMs, format);
  return ({ time }) => text(time);
}

/** To the microsecond. */
const seconds = (ms: number): number => Math.round(ms * 1000) / 1e6;

function upstreamSeconds({ attempts }: Exchange): number | undefined {
  let total = 0;
  for (const { start, end } of attempts) total += end - start;
  return attempts.length > 0 ? seconds(total) : undefined;
}

export function headerReader(name: string, redactor: Redactor): FieldReader {
  // HTTP/2 has :authority in the place of Host.
  if (name === 'host' && !redactor.isSecretHeader(name)) {
    return ({ authority }) => (authority ? redactor.authority(authority) : undefined);
  }
  return (exchange) => {
    const value = exchange.header(name);
    return value ? redactor.header(name, value) : undefined;
  };
}

export function fieldReader(field: LogField, redactor: Redactor, timestampFormat?: string): FieldReader {
  if (field.startsWith('header_')) {
    const name = field.slice('header_'.length);
    const hyphenated = headerReader(name.replaceAll('_', '-'), redactor);
    const literal = headerReader(name, redactor);
    return (exchange) => hyphenated(exchange) ?? literal(exchange);
  }
  const requestText = (bytes: string | undefined): string | undefined =>
    bytes ? redactor.requestText(bytes) : undefined;
  const readers: Record<(typeof LOG_FIELDS)[number], FieldReader> = {
    time: startTime(1, (date) => date.toISOString()),
    timestamp: timeReader(timestampFormat),
    client_ip: (exchange) => exchange.clientIp || undefined,
    client_port: (exchange) => exchange.clientPort,
    client_ip_canonical: (exchange) => exchange.canonicalClientIp || undefined,
    server_ip: (exchange) => exchange.peer.serverIp,
    server_port: (exchange) => exchange.peer.serverPort,
    server_ip_canonical: (exchange) => canonicalIp(exchange.peer.serverIp),
    auth_user: (exchange) => requestText(exchange.authUser),
    method: (exchange) => exchange.method || undefined,
    scheme: (exchange) => exchange.scheme,
    path: (exchange) => requestText(exchange.path),
    path_and_query: (exchange) => requestText(exchange.target),
    version: ({ version }) => (version ? protocolName(version) : undefined),
    status: (exchange) => exchange.status,
    content_length: (exchange) => exchange.bytesSent,
    duration_secs: (exchange) => seconds(exchange.end - exchange.start),
    trace_id: (exchange) => exchange.trace?.traceId,
    span_id: (exchange) => (exchange.trace && exchange.tracing ? exchange.spanId : undefined),
    trace_sampled: (exchange) => exchange.trace?.sampled,
    request_id: (exchange) => exchange.requestId,
    correlation_id: headerReader('x-correlation-id', redactor),
    route: (exchange) => exchange.routeName || undefined,
    upstream: (exchange) => exchange.lastAttempt?.endpoint.name,
    upstream_name: (exchange) => exchange.lastAttempt?.endpoint.alias,
    upstream_duration_secs: upstreamSeconds,
    attempts: (exchange) => exchange.attempts.length || undefined,
    error: (exchange) => exchange.error?.code,
    grpc_status: (exchange) => exchange.grpcStatus,
  };
  return readers[field as keyof typeof readers] ?? featureReader(field, redactor);
}

function redacted(value: FieldValue, redactor: Redactor): FieldValue {
  return typeof value === 'string' ? redactor.text(value) || undefined : value;
}

function featureReader(field: string, redactor: Redactor): FieldReader {
  return ({ annotations }) =>
    redacted(annotations.findLast(({ logFields }) => logFields?.[field] !== undefined)?.logFields?.[field], redactor);
}

/** Calls `visit` with the name and redacted value of each field that a feature has set. */
export function eachFeatureField(
  exchange: Exchange,
  redactor: Redactor,
  visit: (field: string, value: NonNullable<FieldValue>) => void,
): void {
  if (exchange.annotations.length === 0) return;
  const fields = new Map<string, FieldValue>();
  for (const { logFields = {} } of exchange.annotations) {
    for (const field in logFields) fields.set(field, redacted(logFields[field], redactor) ?? fields.get(field));
  }
  for (const [field, value] of fields) if (value !== undefined) visit(field, value);
}

/** The field of a name that has only letters, digits and hyphens; empty for any other. */
const plainField = memoize((name) => (/^[a-z0-9-]+$/.test(name) ? `header_${name.replaceAll('-', '_')}` : ''));

/** Calls `visit` with the field name and redacted value of each request header. */
export function eachHeaderField(
  exchange: Exchange,
  redactor: Redactor,
  visit: (field: string, value: string) => void,
): void {
  let odd: Set<string> | undefined;
  const { authority } = exchange;
  if (authority) visit('header_host', redactor.isSecretHeader('host') ? REDACTED : redactor.authority(authority));
  for (const name in exchange.headers) {
    const value = exchange.header(name);
    if (!value || name === 'host' || name.startsWith(':')) continue;
    const field = plainField(name);
    if (field) {
      visit(field, redactor.header(name, value));
      continue;
    }
    // `x_user` and `x-user` share a field. It goes to the usual spelling, so that the other cannot forge it.
    const usual = foldedName(name);
    odd ??= new Set();
    if (exchange.header(usual) === undefined && !odd.has(usual)) {
      visit(plainField(usual), redactor.header(name, value));
    }
    odd.add(usual);
  }
}
