/** The headers that tell a sign-in service about a client's request. */
import { foldedName, type HeaderList } from '../../http/headers.js';
import { bracketed, canonicalIp, UNIX_PEER } from '../../net/address.js';
import type { Exchange } from '../../request/exchange.js';

/** Services believe these about the request and the client, so none that was received is passed on. */
const DESCRIBING = /^(?:x-forwarded-|x-original-|(?:forwarded|x-real-ip|x-rewrite-url)$)/;

/** These are about a body, a handshake or a resource that the sub-request does not have. */
const INAPPLICABLE = new Set([
  'content-digest',
  'content-encoding',
  'content-length',
  'content-md5',
  'content-range',
  'expect',
  'if-match',
  'if-modified-since',
  'if-none-match',
  'if-range',
  'if-unmodified-since',
  'max-forwards',
  'range',
  'sec-websocket-extensions',
  'sec-websocket-key',
  'sec-websocket-version',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** The service judges by these, so it gets them even where its own answer is to replace them. */
const CREDENTIALS = /^(?:authorization|cookie)$/;

/** Whether the client's own value is withheld from the service. `copied` has the folded names of `copyHeaders`. */
export function isDistrusted(folded: string, copied: ReadonlySet<string>): boolean {
  return copied.has(folded) && !CREDENTIALS.test(folded);
}

/** The host is spelled as it was routed by, so that capitals or a final dot cannot slip past a rule of the service. */
function authorityOf({ host, parsedAuthority: { port }, peer }: Exchange): string {
  if (!host) return `${bracketed(canonicalIp(peer.serverIp))}:${peer.serverPort}`;
  return port === undefined ? bracketed(host) : `${bracketed(host)}:${port}`;
}

export function questionHeaders(exchange: Exchange, copied: ReadonlySet<string>): HeaderList {
  const { forwardHeaders, method, scheme, target, canonicalClientIp } = exchange;
  const headers: HeaderList = [];
  for (let i = 0; i < forwardHeaders.length; i += 2) {
    const name = forwardHeaders[i] as string;
    const folded = foldedName(name);
    if (DESCRIBING.test(folded) || INAPPLICABLE.has(folded)) continue;
    if (!isDistrusted(folded, copied)) headers.push(name, forwardHeaders[i + 1] as string);
  }
  // Proxy-Authorization ends at this hop, but the service decides for this hop (RFC 9110 §11.7.2).
  const forProxy = exchange.header('proxy-authorization');
  if (forProxy !== undefined) headers.push('proxy-authorization', forProxy);
  const authority = authorityOf(exchange);
  headers.push('x-forwarded-method', method, 'x-original-method', method);
  headers.push('x-forwarded-proto', scheme, 'x-forwarded-host', authority, 'x-forwarded-uri', target);
  headers.push('x-original-url', `${scheme}://${authority}${target}`);
  // Services read the first address of a list, which a client behind a trusted proxy could choose. So there is one.
  if (canonicalClientIp !== UNIX_PEER)
    headers.push('x-forwarded-for', canonicalClientIp, 'x-real-ip', canonicalClientIp);
  return headers;
}
