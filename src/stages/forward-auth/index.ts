import type { ForwardAuthSettings } from '../../config/schema/forward-auth.js';
import { findHeader, foldedName, type HeaderList, nameTest } from '../../http/headers.js';
import { Reservation } from '../../memory/budget.js';
import { memoryExhausted, ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import { climbs } from '../../request/path.js';
import type { Reply } from '../../request/reply.js';
import type { Stage, StageContext, StageResult } from '../../request/stage.js';
import type { Services } from '../../services/index.js';
import type { ServiceAnswer } from '../service-client.js';
import { AuthCheck } from './check.js';
import { questionHeaders } from './question.js';
import { AuthService, authResultOf } from './service.js';
import { compileSignInUrl } from './sign-in-url.js';

const isSetCookie = nameTest(['set-cookie']);
/** The proxy frames a relayed answer anew, and a later stage adds its cookies. */
const isLeftOutOfRefusal = nameTest(['content-length', 'trailer', 'set-cookie']);

function linesWhere(headers: HeaderList, test: (name: string) => boolean): HeaderList {
  return headers.filter((_, i) => test(headers[i - (i % 2)] as string));
}

/** Asks a service whether each request may go on. */
export function forwardAuth(settings: ForwardAuthSettings, services: Services): Stage {
  const { url, timeout, tls, copyHeaders } = settings;
  const connection = { url, timeout, tls };
  const service = services.resources.use(
    ['forwardAuth', connection, services.dnsServers],
    () => new AuthService(connection, services),
  );
  const copied = new Set(copyHeaders.map(foldedName));
  const isCopied = nameTest(copyHeaders.map((name) => name.toLowerCase()));
  const userHeaders = settings.userHeader.map((name) => name.toLowerCase());
  const signInUrl = settings.signIn && compileSignInUrl(settings.signIn);

  function admit(exchange: Exchange, { headers }: ServiceAnswer, copies: HeaderList): undefined {
    const kept = linesWhere(exchange.forwardHeaders, (name) => !copied.has(foldedName(name)));
    exchange.forwardHeaders = [...kept, ...copies];
    // Even an empty name marks the request as signed in, which keeps its response out of caches.
    exchange.authUser = userHeaders.map((name) => findHeader(headers, name)).find(Boolean) ?? exchange.authUser ?? '';
  }

  function refusal(exchange: Exchange, { status, headers, body }: ServiceAnswer): Reply {
    if (status === 401 && signInUrl)
      return { status: 302, headers: ['location', signInUrl(exchange), 'cache-control', 'no-store'] };
    return { status, headers: linesWhere(headers, (name) => !isLeftOutOfRefusal(name)), body };
  }

  async function decide(exchange: Exchange, request: StageContext): Promise<StageResult> {
    const answer = await service.ask(request, questionHeaders(exchange, copied));
    // A request that has ended has been recorded, and nothing would release a reservation for it.
    if (request.cancellation.cancelled || exchange.end !== 0) return new ProxyError('client_closed');
    if (answer instanceof ProxyError) {
      exchange.annotate(new AuthCheck('failed', undefined, copied));
      return answer;
    }
    const check = new AuthCheck(authResultOf(answer.status), answer.status, copied);
    exchange.annotate(check);
    const cookies = linesWhere(answer.headers, isSetCookie);
    const copies = linesWhere(answer.headers, isCopied);
    check.bytes = answer.headers.reduce((sum, text) => sum + text.length, 0);
    check.reservation = new Reservation(request.budget);
    if (!check.reservation.resize(check.bytes, 'request')) return memoryExhausted();
    check.cookies = cookies;
    return check.result === 'allowed' ? admit(exchange, answer, copies) : refusal(exchange, answer);
  }

  return {
    name: 'forwardAuth',
    guards: true,
    request(exchange, request) {
      // A service may let `/public/../admin` pass by its prefix, where the backend would serve `/admin`.
      if (climbs(exchange.path)) return new ProxyError('ambiguous_path', { cause: 'forwardAuth takes no ".."' });
      return decide(exchange, request);
    },
    finish: (exchange) => exchange.annotation(AuthCheck)?.release(),
  };
}
