/** The host and path as the client sees them, for the URLs that go back to the client. */
import type { ResponseHead } from '../http/messages.js';
import type { Exchange } from '../request/exchange.js';
import { prefixLength } from '../request/path.js';

/** The host and port that the client asked for. Each proxy in front may have appended its own to X-Forwarded-Host. */
export function publicAuthority({ forwardedHost, authority }: Exchange): string {
  return forwardedHost?.split(',', 1)[0]?.trim() || authority;
}

/** What `stripPrefix` took from the path, as the client spelled it. */
export function mountOf({ route, path }: Exchange): string {
  return route?.stripPrefix ? path.slice(0, prefixLength(path, route.segments.length)) : '';
}

/** Whether this is the request of an internal redirect, or one made on its behalf, such as a cache's refresh. */
function isRedirected({ madeFor }: Exchange): boolean {
  return madeFor !== undefined && (madeFor.kind.answersClient || isRedirected(madeFor.parent));
}

/** Relative links in a directory's page work only below the directory's own slash. An internal path is never shown. */
export function lacksSlash(exchange: Exchange): boolean {
  return !exchange.path.endsWith('/') && !isRedirected(exchange);
}

export function slashRedirect({ method, path, query }: Exchange): ResponseHead {
  const location = `${path.replace(/^[/\\]+/, '/')}/${query && `?${query}`}`;
  // After a 301, a client may turn a POST into a GET.
  const status = method === 'GET' || method === 'HEAD' ? 301 : 308;
  return { status, headers: ['location', location, 'content-length', '0'] };
}
