/** Whether a shared cache may store a response (RFC 9111 §3), and for how long it may use it (§4.2, RFC 5861). */
import { STATUS_CODES } from 'node:http';
import { parseHttpDate } from '../../http/date.js';
import { findHeader, type HeaderList, tokens } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import { type Directives, deltaSeconds, joinedHeader, parseCacheControl, parseTargetedControl } from './directives.js';
import { isPersonal } from './personal-headers.js';

/** RFC 9110 §15.1. */
const HEURISTIC_STATUSES = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501]);
/** These say more about one request than about its URL, so `defaultTtl` does not keep them. */
const REFUSALS = new Set([405, 414, 501]);
/** These answer a request's conditions or range, which the key does not have. */
const CONDITIONAL_STATUSES = new Set([206, 304, 412, 416]);
const ENDLESS_TYPES = /^\s*(text\/event-stream|multipart\/x-mixed-replace|application\/grpc)/i;

const HEURISTIC_SHARE = 0.1;
const MAX_HEURISTIC_SECONDS = 24 * 3600;

/** `header` is Authorization alone. `other` is a user from a guard, a client certificate or a signed-in connection. */
export type Credentials = 'none' | 'header' | 'other';

/** Times are in seconds. */
export interface Policy {
  storable: boolean;
  /** The requests that it may be stored for and given to (§3.5). */
  sharedWith: Record<Credentials, boolean>;
  lifetime: number;
  /** Its age on arrival (§4.2.3). */
  initialAge: number;
  /** It was fresh when the backend sent it, so it also answers the requests that waited for it. */
  sentFresh: boolean;
  /** It must not be used stale, whoever would allow that (§4.2.4). */
  neverStale: boolean;
  staleWhileRevalidate: number;
  staleIfError: number | undefined;
  /** The lower-case names of the request headers that select it. */
  vary: string[];
  /** The lower-case names of the headers that `private` or `no-cache` keep from other clients. */
  withheld: string[];
}

export interface Circumstances {
  credentials: Credentials;
  /** The request had cookies, and the route's key has none of them. */
  unkeyedCookies: boolean;
  /** Seconds from sending the request to the response's head. */
  delay: number;
  defaultTtl: number | undefined;
}

/** A valid CDN-Cache-Control takes the place of both Cache-Control and Expires (RFC 9213 §2.2). */
function controlsOf(headers: HeaderList): { directives: Directives; expires: string | undefined } {
  const targeted = parseTargetedControl(joinedHeader(headers, 'cdn-cache-control') ?? '');
  if (targeted) return { directives: targeted, expires: undefined };
  const directives = parseCacheControl(joinedHeader(headers, 'cache-control') ?? '');
  return { directives, expires: joinedHeader(headers, 'expires') };
}

/** A lifetime that is given but not valid has run out (§4.2.1, §5.3). */
function explicitLifetime(directives: Directives, expires: string | undefined, date: number): number | undefined {
  const maxAge = directives.get('s-maxage') ?? directives.get('max-age');
  if (maxAge !== undefined) return deltaSeconds(maxAge) ?? 0;
  return expires === undefined ? undefined : Math.max(parseHttpDate(expires) - date, 0) || 0;
}

function heuristicLifetime(headers: HeaderList, date: number): number {
  const unchangedFor = Math.max(date - parseHttpDate(findHeader(headers, 'last-modified')), 0) || 0;
  return Math.min(Math.floor(unchangedFor * HEURISTIC_SHARE), MAX_HEURISTIC_SECONDS);
}

function varyOf(headers: HeaderList): string[] {
  const names = new Set(tokens(joinedHeader(headers, 'vary') ?? '').filter(Boolean));
  // A backend that forgets to say so must not make one client's coding the answer for all.
  if (findHeader(headers, 'content-encoding') !== undefined) names.add('accept-encoding');
  return [...names].sort();
}

function forbidsStoring({ status, headers }: ResponseHead, directives: Directives, vary: string[]): boolean {
  if (CONDITIONAL_STATUSES.has(status) || directives.get('private') === true) return true;
  // §5.2.2.3: a cache that knows the status ignores the `no-store` that stands beside `must-understand`.
  if (directives.has('must-understand') ? !(status in STATUS_CODES) : directives.has('no-store')) return true;
  if (vary.some((name) => name === '*' || isPersonal(name))) return true;
  return ENDLESS_TYPES.test(findHeader(headers, 'content-type') ?? '');
}

export function policyOf(head: ResponseHead, circumstances: Circumstances): Policy {
  const { credentials, unkeyedCookies, delay, defaultTtl } = circumstances;
  const { status, headers } = head;
  const { directives, expires } = controlsOf(headers);
  const received = Math.floor(Date.now() / 1000);
  const date = parseHttpDate(findHeader(headers, 'date')) || received;
  // §5.1: the first member of a list counts, and one that is not valid is ignored.
  const age = deltaSeconds(findHeader(headers, 'age')?.split(',', 1)[0]?.trim()) ?? 0;
  const initialAge = Math.max(received - date, age + delay);
  const vary = varyOf(headers);
  const isPublic = directives.has('public');
  const noCache = directives.get('no-cache') === true;

  const explicit = explicitLifetime(directives, expires, date);
  const takesDefault = defaultTtl !== undefined && HEURISTIC_STATUSES.has(status) && !REFUSALS.has(status);
  const assumed = (): number => (takesDefault ? defaultTtl + initialAge : heuristicLifetime(headers, date));
  const lifetime = noCache ? 0 : (explicit ?? assumed());
  const mustRevalidate = directives.has('must-revalidate');
  const neverStale = noCache || mustRevalidate || directives.has('proxy-revalidate');
  const staleWhileRevalidate = neverStale ? 0 : (deltaSeconds(directives.get('stale-while-revalidate')) ?? 0);
  const staleIfError = neverStale ? undefined : deltaSeconds(directives.get('stale-if-error'));
  const isForAll = isPublic || deltaSeconds(directives.get('s-maxage')) !== undefined;
  // §3.5 gives `must-revalidate` this meaning only for Authorization.
  const sharedWith = { none: true, header: isForAll || mustRevalidate, other: isForAll };

  const allowed = explicit !== undefined || isPublic || HEURISTIC_STATUSES.has(status);
  const usableStale = staleWhileRevalidate > 0 || (staleIfError ?? 0) > 0;
  const hasValidator = (findHeader(headers, 'etag') ?? findHeader(headers, 'last-modified')) !== undefined;
  // A page that goes with a cookie may be one person's, so only the backend's own word gets it stored.
  const hasCookies = findHeader(headers, 'set-cookie') !== undefined || (unkeyedCookies && !vary.includes('cookie'));
  // `must-revalidate` with no lifetime is commonly meant as "do not cache", so the same goes for a signed-in request.
  const meantForCaches = isPublic || usableStale || (!noCache && (explicit ?? 0) > 0);
  return {
    storable:
      allowed &&
      (lifetime > 0 || usableStale || hasValidator) &&
      sharedWith[credentials] &&
      (meantForCaches || (!hasCookies && credentials === 'none')) &&
      !forbidsStoring(head, directives, vary),
    sharedWith,
    lifetime,
    initialAge,
    sentFresh: lifetime > Math.max(age, received - date - Math.ceil(delay)),
    // §5.2.2.10: `s-maxage` implies `proxy-revalidate`, which only the backend's own `stale-*` directives lift.
    neverStale: neverStale || directives.has('s-maxage'),
    staleWhileRevalidate,
    staleIfError,
    vary,
    withheld: ['private', 'no-cache'].flatMap((name) => {
      const fields = directives.get(name);
      return typeof fields === 'string' ? tokens(fields) : [];
    }),
  };
}
