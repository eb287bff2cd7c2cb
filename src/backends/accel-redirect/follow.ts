/** Runs a request through the pipeline again, on the route that its backend named. */
import { type HeaderList, indexOfHeader, percentEncode } from '../../http/headers.js';
import { ActiveRequest } from '../../request/active-request.js';
import type { RequestContext } from '../../request/backend.js';
import { defineError, ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import { deriveRequest } from '../../request/layer.js';
import { runRoute } from '../../request/lifecycle.js';
import type { Route } from '../../request/route.js';
import type { Stage, StageContext } from '../../request/stage.js';
import { now } from '../../timing/clock.js';
import { addKept, keep } from './kept-headers.js';
import { mergeInto, redirectedExchange } from './redirected-exchange.js';

const NAME = 'accelRedirect';
const MAX_HOPS = 10;
const MAX_TARGET_BYTES = 8192;
/** An earlier route's stage of one of these names gives way to the new route's. */
const REPLACEABLE = ['errorPages', 'cors', 'headers'];
/** These must see a response after every header edit, of whichever route, and in this order. */
const LAST = ['forwardAuth caching', 'compress'];

const invalidRedirect = defineError('invalid_redirect', {
  status: 502,
  side: 'upstream',
  words: "The backend's internal redirect cannot be followed.",
  type: 'http_protocol_error',
});
const tooManyRedirects = defineError('too_many_redirects', {
  status: 502,
  side: 'upstream',
  words: 'The request was redirected inside the proxy too many times.',
  type: 'proxy_loop_detected',
});

interface RedirectChain {
  original: ActiveRequest;
  hops: number;
  kept: HeaderList;
}

/** How each redirected request came about. */
const chains = new WeakMap<RequestContext, RedirectChain>();

function targetOf(headers: HeaderList): string | ProxyError {
  const index = indexOfHeader(headers, 'x-accel-redirect');
  const value = headers[index + 1] ?? '';
  if (indexOfHeader(headers, 'x-accel-redirect', index + 2) >= 0)
    return invalidRedirect({ cause: 'X-Accel-Redirect is repeated' });
  if (!/^\/(?![/\\])[^\x00-\x1f\x7f]*$/.test(value) || value.length > MAX_TARGET_BYTES)
    return invalidRedirect({ cause: 'X-Accel-Redirect is not a path of up to 8 KiB' });
  // Applications send file names as they are.
  return value.replace(/[ #\x80-\xff]/g, percentEncode);
}

/** The pipeline gives stages the client's record. The stage returned here gets the redirect's, with the client's error. */
function boundTo(context: StageContext, original: Exchange, stage: Stage): Stage {
  return {
    name: stage.name,
    editHeaders:
      stage.editHeaders &&
      ((_, headers) => {
        context.exchange.error = original.error;
        stage.editHeaders?.(context.exchange, headers);
      }),
    response:
      stage.response &&
      ((response) => {
        context.exchange.error = original.error;
        return stage.response?.(response, context);
      }),
  };
}

/** The final route's response stages, with the error pages and header edits of earlier routes where it has none. */
function responseStages({ original, kept }: RedirectChain, route: Route, context: StageContext): Stage[] {
  const own = route.responseStages.map((stage) => boundTo(context, original.exchange, stage));
  const isReplaced = (name: string): boolean => REPLACEABLE.includes(name) && own.some((stage) => stage.name === name);
  const earlier = original.response.stages.filter(({ name }) => !isReplaced(name));
  const ownType = route.backend.stageName === 'respond';
  const stages: Stage[] = [
    { name: NAME, response: ({ head }) => void addKept(head, kept, ownType) },
    ...earlier.filter(({ name }) => name === 'errorPages'),
    ...own,
    ...earlier.filter(({ response }) => !response),
  ];
  return stages.sort((a, b) => LAST.indexOf(a.name) - LAST.indexOf(b.name));
}

function finishStage(original: ActiveRequest, route: Route, redirected: Exchange): Stage {
  return {
    name: NAME,
    finish(exchange) {
      const { end, status, bytesSent, error } = exchange;
      Object.assign(redirected, { end, status, bytesSent, error });
      for (const stage of route.finishStages) stage.finish?.(redirected);
      mergeInto(exchange, redirected);
      // The redirect has ended with the client's request, so the function that records its end is called at once.
      original.runtime.beginSubRequest(redirected, () => undefined)();
    },
  };
}

/** Follows the X-Accel-Redirect among `headers`, or returns why it cannot. */
export function follow(request: RequestContext, headers: HeaderList): ProxyError | undefined {
  const before = request instanceof ActiveRequest ? { original: request, hops: 0, kept: [] } : chains.get(request);
  if (!before) return invalidRedirect({ cause: "only a client's request can be redirected" });
  if (before.hops === MAX_HOPS) return tooManyRedirects({ cause: `the limit is ${MAX_HOPS}` });
  const target = targetOf(headers);
  if (target instanceof ProxyError) return target;
  const { original } = before;
  const { exchange, runtime } = original;
  const route = runtime.router.matchInternal(request.exchange, target, exchange.method === 'HEAD' ? 'HEAD' : 'GET');
  if (route instanceof ProxyError) return invalidRedirect({ cause: `${route.cause ?? 'no route matches'}: ${target}` });

  if (original.backendRun) original.backendRun.end ||= now();
  exchange.beginStage(NAME).end = now();
  exchange.annotate({
    logFields: { redirect_path: target, redirect_route: route.name },
    spanAttributes: { 'tracegate.redirect.path': target, 'tracegate.redirect.route': route.name },
    // The hop's own record is stored with the client's.
    bytes: 1024 + 2 * target.length + exchange.headMemory,
  });
  const redirected = redirectedExchange(exchange, request.exchange, target);
  redirected.route = route;
  redirected.routeName = route.name;
  const context = deriveRequest(original, {
    exchange: redirected,
    body: undefined,
    upgrade: undefined,
  }) as StageContext;
  const chain = { original, hops: before.hops + 1, kept: keep(before.kept, headers) };
  chains.set(context, chain);
  original.response.stages = responseStages(chain, route, context);
  original.finishStages = [...(original.finishStages ?? []), finishStage(original, route, redirected)];
  // A client may read no answer until it has sent all of a body that the backend left unread.
  original.body?.discard();
  runRoute(original, route, context);
  return undefined;
}
