import { matchKey } from '../config/schema/match.js';
import type { Routed } from '../config/settings.js';
import type { Stage } from '../request/stage.js';
import type { Services } from '../services/index.js';
import { lazy } from '../system/lazy.js';
import type { Redactor } from '../telemetry/redact.js';
import { access } from './access.js';
import type * as BasicAuth from './basic-auth/index.js';
import type * as Compress from './compress/index.js';
import { cors } from './cors.js';
import { errorPages, laterErrorPages } from './error-pages.js';
import type * as ForwardAuth from './forward-auth/index.js';
import { keepAuthPrivate, relayAuthCookies } from './forward-auth/response.js';
import { headers } from './headers.js';
import type * as Jwt from './jwt/index.js';
import type * as Mcp from './mcp/index.js';
import type * as Mirror from './mirror/index.js';
import type { OwnStages } from './own/index.js';
import { isPerAddress, isPerMessage, rateLimit } from './rate-limit/index.js';
import type { Limiter } from './rate-limit/limiter.js';
import { rewrite } from './rewrite.js';

const compressModule = lazy<typeof Compress>('./compress/index.js', import.meta.url);
const jwtModule = lazy<typeof Jwt>('./jwt/index.js', import.meta.url);
const forwardAuthModule = lazy<typeof ForwardAuth>('./forward-auth/index.js', import.meta.url);
const mcpModule = lazy<typeof Mcp>('./mcp/index.js', import.meta.url);
const mirrorModule = lazy<typeof Mirror>('./mirror/index.js', import.meta.url);
const basicAuthModule = lazy<typeof BasicAuth>('./basic-auth/index.js', import.meta.url);

export interface StageServices extends Services {
  limiter: Limiter;
  redactor: Redactor;
  ownStages: OwnStages | undefined;
}

/** The stages that a route uses, in the order that they run. */
export function stagesFor(route: Routed, name: string, services: StageServices): Stage[] {
  // Priority is left out: of two routes that differ in nothing else, one never matches and is refused at load.
  const scope = JSON.stringify([
    route.host,
    route.path,
    route.methods,
    ...(route.match ? [matchKey(route.match)] : []),
  ]);
  const limits = route.rateLimit ?? [];
  const early = route.basicAuth || route.jwt || route.forwardAuth ? limits.filter(isPerAddress) : [];
  const late = limits.filter((limit) => !early.includes(limit));
  const pages = route.errorPages && errorPages(route.errorPages, route.responseHeaders);
  const responseHooks = services.ownStages?.halves(route.use, 'responseHalf') ?? [];
  const stages = [
    // First, so that every other response stage sees the page.
    pages,
    // Before the header edits, so that those apply to a response that a stage has replaced.
    ...responseHooks,
    responseHooks.length > 0 && pages && laterErrorPages(pages),
    route.rewrite && rewrite(route.rewrite),
    (route.allow || route.block) && access(route.allow, route.block),
    // Before passwords, because a preflight carries none.
    route.cors && cors(route.cors, name, services),
    // Limits per address come before passwords too, so that they hold back guessing.
    early.length > 0 && rateLimit(early, scope, services.limiter),
    route.basicAuth && basicAuthModule().basicAuth(route.basicAuth, services),
    route.jwt && jwtModule().jwt(route.jwt, name, services),
    route.forwardAuth && forwardAuthModule().forwardAuth(route.forwardAuth, services),
    // After the guards, so that no body is read for a stranger; before the limits, which may go by its tool.
    route.mcp && mcpModule().mcp(route.mcp, name, limits.some(isPerMessage), services),
    late.length > 0 && rateLimit(late, scope, services.limiter),
    ...(services.ownStages?.halves(route.use, 'requestHalf') ?? []),
    route.forwardAuth && relayAuthCookies,
    (route.requestHeaders || route.responseHeaders) && headers(route.requestHeaders, route.responseHeaders),
    // After the header edits, so that none of them can let a shared cache keep a user's cookies.
    route.forwardAuth && keepAuthPrivate,
    // Last, so that it copies what the backend gets, and nothing that was refused.
    route.mirror && mirrorModule().mirror(route.mirror, services),
    // The last to see a response, so that it works on the final headers and body.
    route.compress && compressModule().compress(route.compress, name, services),
  ];
  return stages.filter((stage) => typeof stage === 'object');
}
