/** Conditional and range requests, as RFC 9110 §13.2.2 orders them. */
import { parseHttpDate } from '../../http/date.js';
import { rangeOf } from '../../http/range.js';
import type { Exchange } from '../../request/exchange.js';
import type { Version } from './version.js';

/** What to answer. `end` is the position after the last byte. */
export type Selection = { status: 200 | 206; start: number; end: number } | { status: 304 | 412 | 416 };

const lists = (header: string, ...tags: string[]): boolean =>
  header === '*' || header.split(',').some((tag) => tags.includes(tag.trim()));

export function select(exchange: Exchange, { etag, modified }: Version, size: number): Selection {
  // A missing or invalid date gives NaN, with which every comparison is false.
  const ifMatch = exchange.header('if-match');
  if (ifMatch ? !lists(ifMatch, etag) : modified > parseHttpDate(exchange.header('if-unmodified-since')))
    return { status: 412 };
  const ifNoneMatch = exchange.header('if-none-match');
  if (
    ifNoneMatch
      ? lists(ifNoneMatch, etag, `W/${etag}`)
      : modified <= parseHttpDate(exchange.header('if-modified-since'))
  )
    return { status: 304 };
  const ifRange = exchange.header('if-range');
  // §13.1.5: the match must be exact, or a part of one version would be spliced onto a part of another.
  const sameVersion = ifRange === undefined || ifRange === etag || ifRange === new Date(modified * 1000).toUTCString();
  const range = exchange.method === 'GET' && size > 0 && sameVersion && rangeOf(exchange.header('range') ?? '', size);
  return range || { status: 200, start: 0, end: size };
}
