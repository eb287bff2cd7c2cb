/** A redirected request has a record of its own, so that the client's still says what the client asked for. */
import { headerPairs } from '../../http/headers.js';
import { Exchange } from '../../request/exchange.js';

const KIND = { name: 'accelRedirect', countsAsUpstream: true, answersClient: true };

const ABOUT_BODY = /^(content-|(transfer-encoding|expect|trailer|upgrade)$)/i;
/** The conditions of a write were meant for what it changed. */
const ABOUT_BODY_OR_WRITE = new RegExp(`${ABOUT_BODY.source}|^if-`, 'i');

/** A GET of `target`, or a HEAD, from the same client and in the same trace. `from` is the record of the previous hop. */
export function redirectedExchange(client: Exchange, from: Exchange, target: string): Exchange {
  const reads = from.method === 'GET' || from.method === 'HEAD';
  const dropped = reads ? ABOUT_BODY : ABOUT_BODY_OR_WRITE;
  const kept = ([name]: [string, unknown]): boolean => !dropped.test(name);
  const next = new Exchange(from.peer, {
    method: reads ? from.method : 'GET',
    target,
    version: from.version,
    authority: from.authority,
    headers: Object.fromEntries(Object.entries(from.headers).filter(kept)),
    lines: headerPairs(from.lines).filter(kept).flat(),
  });
  const { scheme, clientIp, clientPort, viaTrustedProxy, forwardedHost, requestId, logLevel, authUser } = from;
  const { tracing, trace, trusted, baggage, spanId, stages } = client;
  Object.assign(next, { scheme, clientIp, clientPort, viaTrustedProxy, forwardedHost, requestId, logLevel, authUser });
  Object.assign(next, { tracing, trace, trusted, baggage, spanId, stages });
  // Only the variables are inherited, since a stage must not find the state that it kept for the earlier route.
  next.annotate({ variable: (name) => from.annotations.map((noted) => noted.variable?.(name)).find(Boolean) });
  // A span that ends after the request is exported only if the client's spans were.
  Object.defineProperty(next, 'exported', { get: () => client.exported });
  next.madeFor = { parent: client, kind: KIND };
  client.subRequests = [...client.subRequests, next];
  return next;
}

/** Gives the client's record, which is the one that telemetry reads, what was learned under the redirect. */
export function mergeInto(client: Exchange, redirected: Exchange): void {
  client.authUser ??= redirected.authUser;
  // The first annotation only passes on the variables of earlier hops.
  client.annotations = [...client.annotations, ...redirected.annotations.slice(1)];
  client.subRequests = [...client.subRequests, ...redirected.subRequests];
  redirected.dropHeaderLines();
}
