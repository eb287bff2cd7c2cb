/** A request's conditions and range against a stored response (RFC 9111 §4.3.2, RFC 9110 §13.2.2 and §14). */

import { parseHttpDate } from '../../http/date.js';
import { findHeader, type HeaderList } from '../../http/headers.js';
import { type RangeAnswer, rangeOf } from '../../http/range.js';
import { joinedHeader } from './directives.js';
import { type Entry, opaqueTag } from './entry.js';

/** Unlike a quoted string, an entity tag has no escapes. */
const LISTED_TAG = /(?:W\/)?"[^"]*"|[^\s,]+/g;

/** What to answer in the place of the whole response. */
export type Selection = RangeAnswer | { status: 304 };

function isUnchanged({ etag, modified }: Entry, headers: HeaderList): boolean {
  const tags = joinedHeader(headers, 'if-none-match');
  if (tags === undefined) return modified <= parseHttpDate(joinedHeader(headers, 'if-modified-since'));
  return tags === '*' || (!!etag && !!tags.match(LISTED_TAG)?.some((tag) => opaqueTag(tag) === opaqueTag(etag)));
}

/** Only a strong validator will do, or a part of one version could be joined to a part of another (§13.1.5). */
function isSameVersion({ etag, lastModified, modified, head }: Entry, ifRange: string): boolean {
  if (ifRange === etag) return !etag.startsWith('W/');
  return ifRange === lastModified && parseHttpDate(findHeader(head.headers, 'date')) > modified;
}

/** Undefined stands for the whole response. */
export function select(entry: Entry, method: string, headers: HeaderList): Selection | undefined {
  const { head, content } = entry;
  // The conditions and the range are meant for the file that a redirecting answer names.
  if (head.status >= 300 || findHeader(head.headers, 'x-accel-redirect') !== undefined) return undefined;
  if (isUnchanged(entry, headers)) return { status: 304 };
  const range = joinedHeader(headers, 'range');
  if (range === undefined || method !== 'GET' || head.status !== 200 || !content.total) return undefined;
  const ifRange = findHeader(headers, 'if-range');
  return ifRange === undefined || isSameVersion(entry, ifRange) ? rangeOf(range, content.total) : undefined;
}
