import type { Http2Session, OutgoingHttpHeaders } from 'node:http2';
import { type HeaderList, lowerCaseName } from './headers.js';

/**
 * Node's default windows of 64 KiB would slow a distant peer, and its limits of 128 fields and 10 MB refuse valid
 * traffic.
 */
export const HTTP2_OPTIONS = {
  settings: { initialWindowSize: 256 * 1024 },
  maxHeaderListPairs: 4096,
  maxSessionMemory: 256,
  maxSendHeaderBlockLength: 2 * 1024 * 1024,
};

export function widenWindow(session: Http2Session): void {
  if (!session.destroyed) session.setLocalWindowSize(4 * 1024 * 1024);
}

/** Fields that hold one value by their definition. Two values joined with a comma would be neither. */
const SINGLE_VALUED = new Set(
  `access-control-allow-credentials access-control-max-age access-control-request-method age authorization content-length
  content-location content-md5 content-range content-type date dnt etag expires from host if-modified-since if-range
  if-unmodified-since last-modified location max-forwards proxy-authorization range referer retry-after tk
  upgrade-insecure-requests user-agent x-content-type-options`.split(/\s+/),
);

/** Lists that node:http2 takes only on one line. */
const JOINED = new Set(['content-encoding', 'content-language', 'if-match', 'if-none-match']);

/** V8 keeps an object with no prototype as a hash table, which is slower to fill and to list than one with an empty one. */
const NO_FIELDS = Object.create(null);

/**
 * Lines in the form that node:http2 takes. It refuses repeats of some fields: of those, a list is joined (RFC 9110 §5.3)
 * and any other keeps its first value, which is the one that the stages have gone by. All other repeats stay lines.
 */
export function toFields(list: HeaderList, status?: number): OutgoingHttpHeaders {
  const fields: Record<string, string | string[]> = Object.create(NO_FIELDS);
  if (status !== undefined) fields[':status'] = String(status);
  for (let i = 0; i < list.length; i += 2) {
    const name = lowerCaseName(list[i] as string);
    const value = list[i + 1] as string;
    const earlier = fields[name];
    if (earlier === undefined) fields[name] = value;
    else if (Array.isArray(earlier)) earlier.push(value);
    else if (JOINED.has(name)) fields[name] = `${earlier}, ${value}`;
    else if (!SINGLE_VALUED.has(name)) fields[name] = [earlier, value];
  }
  return fields;
}

/** Received fields as HTTP/1.1 lines: no pseudo-headers, and cookies on one line (RFC 9113 §8.2.3). */
export function fieldLines(raw: readonly string[]): HeaderList {
  const list: HeaderList = [];
  let cookie = -1;
  for (let i = 0; i < raw.length; i += 2) {
    const name = raw[i] as string;
    const value = raw[i + 1] as string;
    if (name === 'cookie' && cookie >= 0) list[cookie] += `; ${value}`;
    else if (!name.startsWith(':')) {
      if (name === 'cookie') cookie = list.length + 1;
      list.push(name, value);
    }
  }
  return list;
}
