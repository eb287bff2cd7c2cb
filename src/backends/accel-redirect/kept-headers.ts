/** The headers of a redirecting answer that go to the client with the final one. */
import { findHeader, type HeaderList, headerPairs, removeHeader } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import { FOR_SHARED_CACHES, makePrivate } from '../../http/private-response.js';

/** nginx keeps these two, and also Accept-Ranges. That is dropped here, since only the final route knows if it holds. */
const ABOUT_CONTENT = /^content-(type|disposition)$/i;
const FOR_ALL_CACHES = /^(cache-control|expires)$/i;
const ABOUT_STORING = new RegExp(`${FOR_ALL_CACHES.source}|${FOR_SHARED_CACHES.source}`, 'i');
/** These restrict what clients and caches do with the file, so dropping them would be unsafe. */
const RESTRICTIONS = /^(vary|content-security-policy|x-content-type-options)$/i;
const COOKIES = /^set-cookie$/i;

function only(headers: HeaderList, ...kinds: RegExp[]): HeaderList {
  return headerPairs(headers)
    .filter(([name, value]) => value !== '' && kinds.some((kind) => kind.test(name)))
    .flat();
}

function remove(headers: HeaderList, kind: RegExp): void {
  for (let i = headers.length - 2; i >= 0; i -= 2) if (kind.test(headers[i] as string)) headers.splice(i, 2);
}

/** Takes out of `headers` what `lines` are to replace. */
function removeReplaced(headers: HeaderList, lines: HeaderList): void {
  for (const [name] of headerPairs(only(lines, ABOUT_CONTENT))) removeHeader(headers, name.toLowerCase());
  if (only(lines, FOR_ALL_CACHES).length > 0) remove(headers, ABOUT_STORING);
}

/** What is kept after one more redirecting answer. */
export function keep(earlier: HeaderList, answer: HeaderList): HeaderList {
  const kept = [...earlier];
  const lines = only(answer, ABOUT_CONTENT, ABOUT_STORING, RESTRICTIONS, COOKIES);
  removeReplaced(kept, lines);
  return [...kept, ...lines];
}

/** `ownType` says that the body was made, and escaped, for the type that it has. */
export function addKept({ status, headers }: ResponseHead, kept: HeaderList, ownType: boolean): void {
  const lines = status >= 400 ? only(kept, COOKIES) : [...kept];
  if (status >= 300) remove(lines, ABOUT_CONTENT);
  if (ownType || findHeader(headers, 'content-type')?.startsWith('multipart/byteranges'))
    removeHeader(lines, 'content-type');
  removeReplaced(headers, lines);
  // Of two cookies with one name the later counts, so they stand in the order in which they were set.
  headers.unshift(...lines);
  // The final route does not know that the application decided who may have its answer.
  if (only(lines, FOR_ALL_CACHES).length === 0) makePrivate(headers);
}
