import { findHeader, type HeaderList, headerPairs, nameTest } from '../../http/headers.js';
import type { RequestContext, ResponseSink } from '../../request/backend.js';
import type { Render } from '../../request/template.js';
import { type Directives, deltaSeconds, joinedHeader, parseCacheControl } from './directives.js';
import type { Entry } from './entry.js';
import type { Credentials } from './policy.js';
import { cacheUrl } from './urls.js';

/** CGI-style backends cannot tell an underscore from a hyphen. */
function spellingsOf(name: string): string[] {
  const [first = '', ...rest] = name.split('-');
  return rest.reduce((starts, word) => starts.flatMap((start) => [`${start}-${word}`, `${start}_${word}`]), [first]);
}

/** Frameworks take the URL or the method from these without naming them in Vary, so they are part of every key. */
const KEYED = [
  'host',
  'x-forwarded-host',
  'x-forwarded-port',
  'x-forwarded-prefix',
  'x-forwarded-proto',
  'x-forwarded-scheme',
  'x-forwarded-ssl',
  'x-host',
  'x-http-method',
  'x-http-method-override',
  'x-method-override',
  'x-original-url',
  'x-rewrite-url',
].flatMap(spellingsOf);
/** These parts of Forwarded differ from client to client, and say nothing of the URL. */
const FORWARDED_NODES = /(?<=^|[;,] ?)(?:for|by)=(?:"[\w.:[\]-]*"|[\w.:[\]-]*)/gi;
/** The cache answers these itself. */
const CONDITIONS = ['if-none-match', 'if-modified-since', 'if-range', 'range'];
/** Only the backend can answer these (RFC 9111 §4.3.2). */
const BACKENDS_CONDITIONS = ['if-match', 'if-unmodified-since'];
const OTHERS = ['authorization', 'cache-control', 'pragma'];
const isRead = nameTest([...KEYED, ...CONDITIONS, ...BACKENDS_CONDITIONS, ...OTHERS]);

const NO_CACHE: Directives = new Map([['no-cache', true]]);

/** Why a request went to the backend, as RFC 9211 §2.2 names it. */
export type ForwardReason = 'uri-miss' | 'vary-miss' | 'miss' | 'stale' | 'request';

export interface KeyRules {
  /** Stands for the route and all that decides what its backend answers. */
  readonly routeId: string;
  readonly vary: readonly Render[];
  readonly requestDirectives: boolean;
}

/** A GET or HEAD request as the cache sees it, which is as the backend would get it. */
export class Lookup {
  readonly headers: HeaderList;
  readonly key: string;
  readonly directives: Directives | undefined = undefined;
  /** The request has a condition or a range that the cache can answer. */
  readonly conditional: boolean = false;
  /** The cache must neither answer the request nor store its response. */
  readonly bypasses: boolean = false;
  reason: ForwardReason = 'uri-miss';
  /** How many other requests' fetches this one has waited for. */
  waits = 0;
  private readonly hasAuthorization: boolean;

  constructor(
    readonly request: RequestContext,
    readonly sink: ResponseSink,
    rules: KeyRules,
  ) {
    const { authority, forwardedHost, scheme, target, forwardTarget, forwardHeaders: headers } = request.exchange;
    this.headers = headers;
    this.hasAuthorization = request.exchange.headers.authorization !== undefined;
    // No part can hold a line break, and each optional part has a mark of its own, so two requests cannot collide.
    let key = `${rules.routeId}${scheme}://${authority}\n${target}`;
    if (forwardTarget !== target) key += `\n>${forwardTarget}`;
    if (forwardedHost !== undefined) key += `\n@${forwardedHost}`;
    // A trusted proxy may pass on a Forwarded that the client wrote, and some frameworks prefer its host to any other.
    const forwarded = request.exchange.viaTrustedProxy ? request.exchange.header('forwarded') : undefined;
    if (forwarded && /host|proto/i.test(forwarded)) key += `\n<${forwarded.replace(FORWARDED_NODES, '')}`;
    for (const render of rules.vary) key += `\n=${render(request.exchange)}`;
    let hasDirectives = false;
    for (let i = 0; i < headers.length; i += 2) {
      if (!isRead(headers[i] as string)) continue;
      const name = (headers[i] as string).toLowerCase();
      const value = headers[i + 1];
      if (name === 'x-forwarded-proto' ? value === scheme : name === 'x-forwarded-host' && value === authority)
        continue;
      if (KEYED.includes(name)) key += `\n${name}:${value}`;
      else if (CONDITIONS.includes(name)) this.conditional = true;
      else if (BACKENDS_CONDITIONS.includes(name)) this.bypasses = true;
      else if (name === 'authorization') this.hasAuthorization = true;
      else hasDirectives = rules.requestDirectives;
    }
    this.key = key;
    if (!hasDirectives) return;
    const list = joinedHeader(headers, 'cache-control');
    if (list !== undefined) this.directives = parseCacheControl(list);
    else if (findHeader(headers, 'pragma')?.toLowerCase() === 'no-cache') this.directives = NO_CACHE;
    this.bypasses ||= this.directives?.has('no-store') === true;
  }

  get url(): string {
    return cacheUrl(this.request.exchange);
  }

  /** Requests with the same text may wait for each other. Most answers to signed-in ones are not for others. */
  get sharingKey(): string {
    return this.credentials === 'none' ? this.key : `${this.key}\n!`;
  }

  /** How the request is signed in. This is not kept, since a backend can sign a connection in with its answer. */
  get credentials(): Credentials {
    const { authUser, peer } = this.request.exchange;
    if (authUser !== undefined || peer.authenticated) return 'other';
    if (peer.annotations?.some((note) => note.variable?.('client.cert.fingerprint') !== undefined)) return 'other';
    return this.hasAuthorization ? 'header' : 'none';
  }

  /** The headers for the backend. With an entry at hand, its conditions take the place of the client's. */
  headersToValidate(entry: Entry | undefined): HeaderList {
    if (!entry) return this.headers;
    const others = headerPairs(this.headers).filter(([name]) => !CONDITIONS.includes(name.toLowerCase()));
    return others.flat().concat(entry.conditions);
  }

  /** Whether the entry is for a request like this one, however old it is. */
  selects(entry: Entry): boolean {
    return entry.matches(this.headers) && entry.policy.sharedWith[this.credentials];
  }

  /** Whether the request's own directives rule out a response of this age (RFC 9111 §5.2.1). */
  refuses({ policy }: Entry, age: number): boolean {
    const { directives } = this;
    if (!directives) return false;
    const minFresh = deltaSeconds(directives.get('min-fresh'));
    if (directives.has('no-cache') || (minFresh !== undefined && policy.lifetime - age < minFresh)) return true;
    return age > (deltaSeconds(directives.get('max-age')) ?? age);
  }

  /** How many seconds past its lifetime a directive of the request allows the entry to be. */
  allowance({ policy }: Entry, directive: 'max-stale' | 'stale-if-error'): number {
    const value = policy.neverStale || policy.lifetime === 0 ? undefined : this.directives?.get(directive);
    return value === true && directive === 'max-stale' ? Number.POSITIVE_INFINITY : (deltaSeconds(value) ?? 0);
  }
}
