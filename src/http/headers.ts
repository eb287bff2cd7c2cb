import { memoize } from '../memory/memoize.js';
import { equalsLower } from '../text/characters.js';

/** Header lines as name, value, name, value: the form that keeps their order, letter case and repeats. */
export type HeaderList = string[];

/** Headers by lower-case name, with repeats combined, as Node gives them. */
export type HeaderMap = Readonly<Record<string, string | string[] | undefined>>;

export const TOKEN = /^[!#$%&'*+\-.^_`|~0-9A-Za-z]+$/;

/** RFC 9110 §7.6.1, and the two that are addressed to a proxy (§11.7). */
export const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'http2-settings',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]);

/** The results are cached, because V8 must hash each new string before it can be looked up or be a property key. */
export const lowerCaseName = memoize((name) => name.toLowerCase());

/** One form for all spellings of a name, since CGI-style servers read `X_User` and `X.User` as `X-User`. */
export const foldedName = memoize((name) => name.toLowerCase().replace(/[^a-z0-9]/g, '-'));

export function headerValue(headers: HeaderMap, name: string): string | undefined {
  const value = headers[name];
  if (typeof value === 'string') return value;
  // The map has a prototype, so a name such as "constructor" finds a function.
  return Array.isArray(value) ? value.join(', ') : undefined;
}

/** Tests names, in any letter case, against these. Unlike a `Set`, it needs neither a lower-case copy nor a hash. */
export function nameTest(lowerNames: Iterable<string>): (name: string) => boolean {
  const byLength: string[][] = [];
  for (const name of lowerNames) byLength[name.length] = [...(byLength[name.length] ?? []), name];
  return (name) => {
    const candidates = byLength[name.length];
    if (candidates) for (const candidate of candidates) if (equalsLower(name, candidate)) return true;
    return false;
  };
}

/** The index of the first line with this name, or -1. */
export function indexOfHeader(list: HeaderList, lowerName: string, from = 0): number {
  for (let i = from; i < list.length; i += 2) if (equalsLower(list[i] as string, lowerName)) return i;
  return -1;
}

export function findHeader(list: HeaderList, lowerName: string): string | undefined {
  const index = indexOfHeader(list, lowerName);
  return index < 0 ? undefined : list[index + 1];
}

export function removeHeader(list: HeaderList, lowerName: string): void {
  for (let i = indexOfHeader(list, lowerName); i >= 0; i = indexOfHeader(list, lowerName, i)) list.splice(i, 2);
}

export function setHeader(list: HeaderList, name: string, value: string): void {
  removeHeader(list, name.toLowerCase());
  list.push(name, value);
}

export function headerPairs(list: HeaderList): [string, string][] {
  const pairs: [string, string][] = [];
  for (let i = 0; i < list.length; i += 2) pairs.push([list[i] as string, list[i + 1] as string]);
  return pairs;
}

/** For the APIs that take an object. Repeated lines become an array under the first line's spelling. */
export function groupHeaders(list: HeaderList): Record<string, string | string[]> {
  const groups: Record<string, string | string[]> = Object.create(null);
  const spellings = new Map<string, string>();
  for (const [name, value] of headerPairs(list)) {
    const key = spellings.get(name.toLowerCase()) ?? name;
    spellings.set(name.toLowerCase(), key);
    const earlier = groups[key];
    if (Array.isArray(earlier)) earlier.push(value);
    else groups[key] = earlier === undefined ? value : [earlier, value];
  }
  return groups;
}

/** The lower-case members of a comma-separated header. */
export function tokens(value: string): string[] {
  return value.split(',').map((token) => token.trim().toLowerCase());
}

const NOT_ASCII = /[^\x00-\x7f]/;

/** Node holds a header's bytes as Latin-1 characters. This gives text that form, by way of UTF-8. */
export function toWire(text: string): string {
  return NOT_ASCII.test(text) ? Buffer.from(text).toString('latin1') : text;
}

export function fromWire(bytes: string): string {
  return NOT_ASCII.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

/** Decodes well-formed percent escapes into bytes and leaves the others alone. */
export function percentDecode(text: string): string {
  if (!text.includes('%')) return text;
  return text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}

/** Decodes a name or value of a query. */
export const formDecode = (text: string): string => percentDecode(text.replaceAll('+', ' '));

export function percentEncode(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}

/** Strips spaces and tabs only; String.trim would also take bytes such as 0xA0. */
export function trimOws(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && (text[start] === ' ' || text[start] === '\t')) start++;
  while (end > start && (text[end - 1] === ' ' || text[end - 1] === '\t')) end--;
  return text.slice(start, end);
}
