/**
 * Paths go upstream byte for byte, and backends differ in how they read them. Here are the readings, so that the
 * router can refuse a path whose route depends on who reads it.
 */
import { fromWire, percentDecode } from '../http/headers.js';

const UNUSUAL = /[%\\;]|\/[/.]/;

/** A path with none of these reads alike everywhere, letter case aside. */
export function isUnusual(path: string): boolean {
  return UNUSUAL.test(path);
}

const counts = (segment: string): boolean => segment !== '' && segment !== '.';

/** The reading that routes are chosen by: split at `/`, then decoded, without empty and `.` segments. */
export function segmentsOf(path: string): string[] {
  // `split` is a call into V8's runtime, and this runs for every request.
  const segments: string[] = [];
  for (let start = 0; start < path.length; ) {
    const slash = path.indexOf('/', start);
    const end = slash < 0 ? path.length : slash;
    const segment = percentDecode(path.slice(start, end));
    if (counts(segment)) segments.push(segment);
    start = end + 1;
  }
  return segments;
}

/** In `PathReading.text` this stands for a `%2F`, which separates no segments. No path with a NUL gets this far. */
export const ENCODED_SLASH = '\0';

/** Windows drops dots and spaces at the end of a name, and most engines let `$` match before a final line break. */
function withoutPadding(segment: string): string {
  let end = segment.length;
  while (end > 0 && (segment.charCodeAt(end - 1) <= 0x20 || segment[end - 1] === '.')) end--;
  return segment.slice(0, end);
}

/** One way to read a path. */
export class PathReading {
  private joined: string | undefined = undefined;

  constructor(
    readonly segments: readonly string[],
    /** Whether a slash follows the last segment. */
    readonly slash: boolean,
  ) {}

  static of(path: string): PathReading {
    const segments = segmentsOf(path);
    const last = percentDecode(path.slice(path.lastIndexOf('/') + 1));
    return new PathReading(segments, segments.length > 0 && !counts(last));
  }

  /** What `match.path` is tested against. */
  get text(): string {
    this.joined ??= fromWire(
      `/${this.segments.map((segment) => segment.replaceAll('/', ENCODED_SLASH)).join('/')}${this.slash ? '/' : ''}`,
    );
    return this.joined;
  }

  /** The readings of backends that overlook a final slash, or padding at the end. */
  otherEndings(): PathReading[] {
    const { segments, slash } = this;
    const last = segments.at(-1);
    if (last === undefined) return [];
    const endings = [new PathReading(segments, !slash)];
    const bare = withoutPadding(last);
    if (bare === last) return endings;
    const trimmed = [...segments.slice(0, -1), bare].filter(counts);
    return [...endings, new PathReading(trimmed, false), new PathReading(trimmed, trimmed.length > 0)];
  }
}

/** What some backends do to a path before they split it. */
const QUIRKS: readonly ((path: string) => string)[] = [
  // Servlet containers drop path parameters before they decode.
  (path) => path.replace(/;[^/]*/g, ''),
  // CGI and WSGI decode first.
  (path) => path.replace(/%2f/gi, '/'),
  // Windows and the WHATWG URL parser take a backslash for a slash.
  (path) => path.replace(/\\|%5c/gi, '/'),
  (path) => path.replace(/(;|%3b)[^/]*/gi, ''),
  // A URL parser given `//a/b` takes `a` for a host.
  (path) => path.replace(/^\/{2,}[^/]*/, ''),
];

/** The readings under every combination of quirks that makes a difference: 32 at most. */
export function readingsOf(path: string): PathReading[] {
  const spellings = new Set([path]);
  for (const quirk of QUIRKS) for (const spelling of [...spellings]) spellings.add(quirk(spelling));
  return [...spellings].map(PathReading.of);
}

const DOT_DOT = /(?:^|[/\\]|%2f|%5c)(?:\.|%2e){2}(?:$|[/\\;]|%2f|%5c|%3b)/i;

/** Whether any reading has a `..` segment. */
export function climbs(path: string): boolean {
  return DOT_DOT.test(path);
}

/** Where the first `count` segments of the path end, counted as `segmentsOf` counts them. */
export function prefixLength(path: string, count: number): number {
  let end = 0;
  for (let seen = 0; seen < count && end < path.length; ) {
    const next = path.indexOf('/', end + 1);
    const segment = path.slice(end + 1, next < 0 ? path.length : next);
    if (counts(percentDecode(segment))) seen++;
    end += 1 + segment.length;
  }
  return end;
}

const ID = /^(?:\d+|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?=\D*\d)(?:[0-9a-f]{12,}|[\w-]{20,}))$|@|%40/i;

/** `/users/123` as `/users/:id`. Numbers, UUIDs, long hex or random strings and mail addresses are taken for ids. */
export function withoutIds(path: string): string {
  return path
    .split('/')
    .map((segment) => (ID.test(segment) ? ':id' : segment))
    .join('/');
}
