import type { JWTPayload, JWTVerifyOptions } from 'jose';
import type { JwtSettings } from '../../config/schema/jwt.js';
import { percentEncode, removeHeader, toWire } from '../../http/headers.js';
import type { Annotation } from '../../request/annotation.js';
import { clientError, DENIED, defineError, ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import type { Stage, StageContext, StageResult } from '../../request/stage.js';
import type { Services } from '../../services/index.js';
import { Claims } from './claims.js';
import { jose } from './jose.js';
import { type CurrentKeys, type KeySet, keySourceFor } from './keys.js';
import { type Policy, VerifiedTokens } from './verified-tokens.js';
import { Rejection, verify } from './verify.js';

const tokenRequired = defineError('token_required', clientError(401, 'An access token is needed.', DENIED));
const invalidToken = defineError('invalid_token', clientError(401, 'The access token is not valid.', DENIED));

const BEARER = /^bearer +(\S.*)$/i;
/** The compact form of a signed token (RFC 7515 §7.1). Anything else is refused without a look at the keys. */
const COMPACT = /^[\w-]+\.[\w-]+\.[\w-]+$/;
const MAX_TOKEN_LENGTH = 32 * 1024;
const CONTROL = /[\x00-\x1f\x7f]/g;

type Outcome = JWTPayload | Rejection | ProxyError;
type Result = 'allowed' | 'denied' | 'failed';

const noteOf = (result: Result): Annotation => ({
  logFields: { auth_result: result },
  spanAttributes: { 'tracegate.auth.result': result },
});
const NOTES = { allowed: noteOf('allowed'), denied: noteOf('denied'), failed: noteOf('failed') };

/** Bearer tokens (RFC 6750) that are signed JSON Web Tokens (RFC 7519). */
export function jwt(settings: JwtSettings, route: string, services: Services): Stage {
  // The library is loaded now, so that the first request does not wait for it.
  jose();
  const source = keySourceFor(settings, services);
  const { issuer, audience, algorithms, requiredClaims, clockTolerance } = settings;
  const toleranceSeconds = clockTolerance / 1000;
  const options: JWTVerifyOptions = { issuer, audience, algorithms, requiredClaims, clockTolerance: toleranceSeconds };
  const policy: Policy = { id: JSON.stringify(options), toleranceSeconds };
  const verified = services.resources.use('verified tokens', () => new VerifiedTokens());
  const realm = `Bearer realm="${settings.realm}"`;
  const checks = services.metrics.counter({
    name: 'tracegate_jwt_checks_total',
    help: 'Requests that needed a token.',
    labels: ['http_route', 'result'],
  });

  function conclude(exchange: Exchange, error: ProxyError | undefined): StageResult {
    const result = error === undefined ? 'allowed' : error.side === 'client' ? 'denied' : 'failed';
    checks.with(route, result).add();
    exchange.annotate(NOTES[result]);
    return error;
  }

  function refuse(reason: string): ProxyError {
    const challenge = `${realm}, error="invalid_token", error_description="${reason}"`;
    return invalidToken({ cause: reason, headers: ['www-authenticate', challenge] });
  }

  async function verifyAndRemember(token: string, keys: KeySet): Promise<JWTPayload | Rejection> {
    const outcome = await verify(token, keys, options);
    if (!(outcome instanceof Rejection)) verified.add(token, keys, policy, outcome);
    return outcome;
  }

  async function payloadOf(token: string, current: CurrentKeys, request: StageContext): Promise<Outcome> {
    const keys = await current;
    if (keys instanceof ProxyError) return keys;
    const outcome = await verifyAndRemember(token, keys);
    if (!(outcome instanceof Rejection && outcome.keyUnknown)) return outcome;
    const newest = await source.newest(request);
    if (newest instanceof ProxyError) return newest;
    return newest === keys ? outcome : verifyAndRemember(token, newest);
  }

  function admit(exchange: Exchange, token: string, payload: Outcome): ProxyError | undefined {
    if (payload instanceof ProxyError) return payload;
    if (payload instanceof Rejection) return refuse(payload.reason);
    // The record of a request that has ended is stored, and must not grow.
    if (exchange.end !== 0) return undefined;
    const claims = new Claims(payload, token);
    exchange.annotate(claims);
    // Even an empty name marks the request as signed in, which keeps its response out of caches.
    exchange.authUser = toWire(claims.text(settings.userClaim) ?? '').replace(CONTROL, percentEncode);
    // Only the first line was checked, so no other may reach the backend.
    removeHeader(exchange.forwardHeaders, 'authorization');
    if (settings.forward) exchange.forwardHeaders.push('Authorization', exchange.header('authorization') as string);
    return undefined;
  }

  return {
    name: 'jwt',
    guards: true,
    request(exchange, request) {
      const token = BEARER.exec(exchange.header('authorization') ?? '')?.[1];
      // RFC 6750 §3.1: a request with no token is told of no error.
      if (token === undefined) return conclude(exchange, tokenRequired({ headers: ['www-authenticate', realm] }));
      if (token.length > MAX_TOKEN_LENGTH) return conclude(exchange, refuse('the token is too long'));
      if (!COMPACT.test(token)) return conclude(exchange, refuse('the token is malformed'));
      const keys = source.current(request);
      const decide = (outcome: Outcome): StageResult => conclude(exchange, admit(exchange, token, outcome));
      const known = keys instanceof Promise ? undefined : verified.find(token, keys, policy);
      return known ? decide(known) : payloadOf(token, keys, request).then(decide);
    },
  };
}
