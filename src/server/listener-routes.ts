/** What listeners answer before the config's routes are asked: ACME challenges, and the redirect to HTTPS. */
import type { ChallengeAnswers } from '../acme/challenge-answers.js';
import { publicAuthority } from '../backends/client-path.js';
import type { ListenerSettings } from '../config/schema/listener.js';
import { percentEncode } from '../http/headers.js';
import { bracketed } from '../net/address.js';
import { parseAuthority } from '../request/authority.js';
import { ProxyError } from '../request/errors.js';
import type { Exchange, Tracing } from '../request/exchange.js';
import { type Reply, sendReply } from '../request/reply.js';
import type { Route } from '../request/route.js';
import type { Runtime } from '../request/runtime.js';
import type { Stage } from '../request/stage.js';
import type { ListenerState } from './listener/state.js';

/** RFC 8555 §8.3. A token is base64url, so no path that leads elsewhere passes for a challenge. */
const CHALLENGE_PATH = /^\/\.well-known\/acme-challenge\/([\w-]+)$/;
const CHALLENGE_ROUTE = 'acme-challenge';
const HTTPS_PORT = 443;

/** Many backends ignore the path, so a request that carries more than an authority sends must not escape the redirect. */
function isChallenge(exchange: Exchange): boolean {
  const { path, method, query } = exchange;
  if (!CHALLENGE_PATH.test(path) || query !== '' || (method !== 'GET' && method !== 'HEAD')) return false;
  // Java's HTTP client offers h2c with every cleartext request.
  return [undefined, 'h2c'].includes(exchange.header('upgrade'));
}

function ownRoute(
  name: string,
  tracing: Tracing | undefined,
  answer: (exchange: Exchange) => Reply | ProxyError,
): Route {
  return {
    name,
    hosts: undefined,
    segments: [],
    methods: undefined,
    match: undefined,
    priority: 0,
    internal: false,
    stripPrefix: false,
    preflights: false,
    guards: [],
    editedHeaders: [],
    requestStages: [],
    responseStages: [],
    finishStages: [],
    bodySize: undefined,
    tracing,
    accessLog: true,
    backend: {
      serve({ exchange }, sink) {
        const result = answer(exchange);
        if (result instanceof ProxyError) sink.fail(result);
        else sendReply(sink, result);
      },
    },
  };
}

/** The host that the client asked for. Empty if there is none, or it is malformed. */
function publicHost(exchange: Exchange): string {
  // The copy keeps the connection's own last authority in place.
  return parseAuthority({ ...exchange.peer }, publicAuthority(exchange)).host;
}

function redirect(exchange: Exchange, port: number): Reply | ProxyError {
  const host = publicHost(exchange);
  if (!host) return new ProxyError('bad_request', { cause: 'there is no valid host to redirect to' });
  const target = exchange.target.replace(/[^\x21-\x7e]/g, percentEncode);
  // RFC 9110 §15.4.9: after a 308 the client repeats its method and body.
  return {
    status: 308,
    headers: ['location', `https://${bracketed(host)}${port === HTTPS_PORT ? '' : `:${port}`}${target}`],
  };
}

function challengeStage(challenges: ChallengeAnswers): Stage {
  return {
    name: 'acmeChallenge',
    async request(exchange) {
      const challenge = await challenges.find(exchange.host);
      if (challenge?.type !== 'http-01' || challenge.token !== CHALLENGE_PATH.exec(exchange.path)?.[1])
        return undefined;
      exchange.routeName = CHALLENGE_ROUTE;
      const headers = ['content-type', 'text/plain', 'cache-control', 'no-store'];
      return { status: 200, headers, body: Buffer.from(challenge.keyAuthorization) };
    },
  };
}

/** A route's stage could replace or filter the answer to a challenge, which the authority must get as it is. */
function sparingChallenges(stage: Stage): Stage {
  if (!stage.response) return stage;
  return {
    ...stage,
    response: (response, context) =>
      context.exchange.routeName === CHALLENGE_ROUTE ? undefined : stage.response?.(response, context),
  };
}

/** Undefined when no listener has an answer of its own. */
export function listenerRoutes(
  listen: readonly ListenerSettings[],
  state: ListenerState,
  challenges: ChallengeAnswers,
  { router, tracing }: Pick<Runtime, 'router' | 'tracing'>,
): Runtime['listenerRoute'] {
  if (!challenges.inUse && !listen.some(({ redirectToHttps }) => redirectToHttps)) return undefined;
  const settingOf = ({ peer }: Exchange): boolean | number => listen[peer.listener ?? -1]?.redirectToHttps ?? false;

  function httpsPort(exchange: Exchange): number {
    const setting = settingOf(exchange);
    if (typeof setting === 'number') return setting;
    // The ports here say nothing of those that a proxy in front has.
    if (exchange.viaTrustedProxy) return HTTPS_PORT;
    const ports = listen.flatMap(({ tls, address }, index) =>
      tls && 'port' in address ? (state.ports[index] ?? address.port) : [],
    );
    return ports.includes(HTTPS_PORT) ? HTTPS_PORT : (ports[0] ?? HTTPS_PORT);
  }

  const toHttps = ownRoute('redirect-to-https', tracing, (exchange) => redirect(exchange, httpsPort(exchange)));
  const stage = challengeStage(challenges);
  return (exchange) => {
    if (!isChallenge(exchange)) return exchange.scheme === 'http' && settingOf(exchange) ? toHttps : undefined;
    if (!challenges.covers(exchange.host)) return undefined;
    // A token that is not the proxy's own may be a backend's, so the request then goes on as any other.
    const found = router.match(exchange);
    const route = found instanceof ProxyError ? ownRoute('', tracing, () => found) : found;
    return {
      ...route,
      requestStages: [stage, ...route.requestStages],
      responseStages: route.responseStages.map(sparingChallenges),
    };
  };
}
