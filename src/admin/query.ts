import { shown, suggestion } from '../config/problems.js';
import { parseDuration } from '../config/values.js';
import type { RequestQuery } from '../telemetry/recent/store.js';
import { hexId } from '../trace/ids.js';
import { Refusal } from './refusal.js';

const DEFAULT_LIMIT = 50;
const MAX_LIMIT = 1000;

interface Filter {
  expected: string;
  /** Undefined for a bad value. */
  parse(value: string): Partial<RequestQuery> | undefined;
}

/** The `id` that the store gives an item, which also serves as a cursor. It is not the request id. */
export const ITEM_ID = /^[0-9a-z]{11}-[0-9a-z]{1,8}$/;

export function parseTraceId(text: string): string | undefined {
  return text.length === 32 || text.length === 16 ? hexId(text, 32) : undefined;
}

const ISO_TIME = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d)$/;

function timeFilter(key: 'sinceMs' | 'untilMs'): Filter {
  return {
    expected: 'a time with its zone, such as 2026-01-31T12:00:00Z',
    parse(value) {
      const day = ISO_TIME.exec(value)?.[1];
      // Date.parse reads 30 February as a day in March.
      const exists = day && !Number.isNaN(Date.parse(value)) && new Date(day).toISOString().startsWith(day);
      return exists ? { [key]: Date.parse(value) } : undefined;
    },
  };
}

const FILTERS: Readonly<Record<string, Filter>> = {
  route: { expected: 'a route', parse: (route) => ({ route }) },
  upstream: { expected: 'an upstream', parse: (upstream) => ({ upstream }) },
  requestId: { expected: 'a request id', parse: (requestId) => ({ requestId }) },
  q: { expected: 'text', parse: (text) => ({ text }) },
  status: {
    expected: 'a status such as 502, or a class such as 5xx',
    parse: (value) =>
      /^[1-9](\d\d|xx)$/i.test(value)
        ? { status: { min: Number(value.replace(/x/gi, '0')), max: Number(value.replace(/x/gi, '9')) } }
        : undefined,
  },
  errors: {
    expected: 'true or false',
    parse: (value) => (/^(true|false|1|0)$/.test(value) ? { errors: value === 'true' || value === '1' } : undefined),
  },
  minDuration: {
    expected: 'a duration with a unit, such as 250ms',
    parse: (value) => (parseDuration(value) === undefined ? undefined : { minDurationMs: parseDuration(value) }),
  },
  since: timeFilter('sinceMs'),
  until: timeFilter('untilMs'),
  traceId: {
    expected: '32 hex digits',
    parse: (value) => (parseTraceId(value) ? { traceId: parseTraceId(value) } : undefined),
  },
  limit: {
    expected: `a whole number from 1 to ${MAX_LIMIT}`,
    parse: (value) => (/^[1-9]\d*$/.test(value) && Number(value) <= MAX_LIMIT ? { limit: Number(value) } : undefined),
  },
  cursor: {
    expected: 'the nextCursor of an earlier page',
    parse: (before) => (ITEM_ID.test(before) ? { before } : undefined),
  },
};

export function parseQuery(parameters: URLSearchParams): RequestQuery {
  const query: RequestQuery = { limit: DEFAULT_LIMIT };
  for (const [name, value] of parameters) {
    const filter = Object.hasOwn(FILTERS, name) ? FILTERS[name] : undefined;
    if (!filter) throw new Refusal(400, `unknown filter ${shown(name)}${suggestion(name, Object.keys(FILTERS))}`);
    if (parameters.getAll(name).length > 1) throw new Refusal(400, `${name}: given more than once`);
    const parsed = filter.parse(value);
    if (!parsed) throw new Refusal(400, `${name}: expected ${filter.expected}, got ${shown(value)}`);
    Object.assign(query, parsed);
  }
  return query;
}
