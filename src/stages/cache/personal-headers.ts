/** Splits a response's headers into those that are stored and those that only its own client gets. */
import { type HeaderList, headerPairs } from '../../http/headers.js';
import { detach } from '../../memory/detach.js';
import type { Exchange } from '../../request/exchange.js';
import type { Format } from '../../trace/format.js';
import { FORMATS } from '../../trace/formats/index.js';
import { listMembers } from './directives.js';

const formats: Format[] = Object.values(FORMATS);
const PREFIXES = ['x-datadog-', ...formats.flatMap(({ baggagePrefix }) => baggagePrefix ?? [])];
const NAMES = new Set([
  ...formats.flatMap(({ headers }) => headers),
  'authentication-info',
  'baggage',
  'proxy-authentication-info',
  'sentry-trace',
  'set-cookie',
  'set-cookie2',
  'traceresponse',
]);
const ID_NAME = /(^|-)(request|correlation|trace|span)-?id$/;
/** Only these are searched for an echo, since a client that picks its own id could otherwise remove any header. */
const MAY_ECHO_ID = /request|trace|span|-id$/;

export function isPersonal(lowerName: string): boolean {
  return NAMES.has(lowerName) || ID_NAME.test(lowerName) || PREFIXES.some((prefix) => lowerName.startsWith(prefix));
}

export interface PartedHeaders {
  /** Without Content-Length, which each answer works out anew. */
  shared: HeaderList;
  personal: HeaderList;
}

export function partHeaders(headers: HeaderList, withheld: string[], { requestId, trace }: Exchange): PartedHeaders {
  const shared: HeaderList = [];
  const personal: HeaderList = [];
  const hasId = (text: string): boolean => text.includes(requestId) || (!!trace && text.includes(trace.traceId));
  const add = (isOwn: boolean, name: string, value: string): void =>
    void (isOwn ? personal.push(name, value) : shared.push(detach(name), detach(value)));
  for (const [name, value] of headerPairs(headers)) {
    const lower = name.toLowerCase();
    if (lower === 'content-length') continue;
    if (lower === 'age' || isPersonal(lower) || withheld.includes(lower)) add(true, name, value);
    else if (lower !== 'server-timing') add(MAY_ECHO_ID.test(lower) && hasId(value), name, value);
    else
      for (const metric of listMembers(value))
        add(/^(traceparent|intid)\b/i.test(metric) || hasId(metric), name, metric);
  }
  return { shared, personal };
}
