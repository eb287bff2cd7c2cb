import { now } from '../timing/clock.js';
import type { ActiveRequest } from './active-request.js';
import { ProxyError } from './errors.js';
import type { StageRun } from './exchange.js';
import { identify, joinTrace } from './identify.js';
import { inspect } from './inspect.js';
import { prepareForwarding } from './outbound.js';
import type { Route } from './route.js';
import type { Stage, StageContext, StageResult } from './stage.js';

/** The path of a request. Its answer goes through `ResponsePipeline`, and it ends in `ActiveRequest.finish`, whatever happens. */
export function handle(request: ActiveRequest): void {
  const { exchange, runtime } = request;
  request.begun = true;
  try {
    identify(exchange, runtime);
    runtime.begin(exchange);
    const ownAnswer = request.refusal ?? inspect(exchange);
    if (ownAnswer) return answerWithoutRoute(request, ownAnswer);
    const route = chooseRoute(request);
    if (route instanceof ProxyError) return answerWithoutRoute(request, checkBodySize(request, undefined) ?? route);
    exchange.tracing = route.tracing;
    joinTrace(exchange);
    runRoute(request, route, request);
  } catch (error) {
    failOnBug(request, error);
  }
}

/** Has a route answer. `context` is the request itself, or after an internal redirect the one that took its place. */
export function runRoute(request: ActiveRequest, route: Route, context: StageContext): void {
  try {
    prepareForwarding(context.exchange, route, request.runtime);
    const refusal = checkBodySize(context, route);
    if (refusal) answer(request, refusal);
    else runStages(request, route, context, 0);
  } catch (error) {
    failOnBug(request, error);
  }
}

function answerWithoutRoute(request: ActiveRequest, result: StageResult): void {
  const { exchange, runtime } = request;
  exchange.tracing = runtime.tracing;
  joinTrace(exchange);
  request.response.stages = runtime.responseStages;
  answer(request, result);
}

function chooseRoute(request: ActiveRequest): Route | ProxyError {
  const { exchange, runtime } = request;
  const own = runtime.listenerRoute?.(exchange);
  const route = own ?? runtime.router.match(exchange);
  if (route instanceof ProxyError) return route;
  exchange.route = route;
  const takesAnyPath = !own && route.segments.length === 0 && !route.match?.readsPath;
  exchange.routeName = (takesAnyPath && runtime.nameByPath?.(exchange.path)) || route.name;
  request.response.stages = route.responseStages;
  request.finishStages = route.finishStages;
  return route;
}

function checkBodySize({ body, limits }: StageContext, route: Route | undefined): ProxyError | undefined {
  return body?.limitTo(route?.bodySize ?? limits.bodySize) === false ? new ProxyError('body_too_large') : undefined;
}

/** Runs the request stages from `first` on, then the backend. */
function runStages(request: ActiveRequest, route: Route, context: StageContext, first: number): void {
  const { exchange } = context;
  for (let index = first; index < route.requestStages.length; index++) {
    const stage = route.requestStages[index] as Stage;
    const run = exchange.beginStage(stage.name);
    const result = stage.request?.(exchange, context);
    if (result instanceof Promise) {
      result
        .then((awaited) => passes(request, run, awaited) && runStages(request, route, context, index + 1))
        .catch((error: unknown) => failOnBug(request, error));
      return;
    }
    if (!passes(request, run, result)) return;
  }
  const { backend } = route;
  if (backend.stageName) request.backendRun = exchange.beginStage(backend.stageName);
  backend.serve(context, request.response)?.catch((error: unknown) => failOnBug(request, error));
}

/** Whether the request goes on after a stage. The client may have left while the stage waited. */
function passes(request: ActiveRequest, run: StageRun, result: StageResult): boolean {
  if (!request.response.waiting) return false;
  run.end = now();
  if (result instanceof ProxyError) run.error = result;
  answer(request, result);
  return result === undefined;
}

function answer({ response }: ActiveRequest, result: StageResult): void {
  if (result instanceof ProxyError) response.fail(result);
  else if (result) response.reply(result);
}

/** A bug costs one request, never the process. */
function failOnBug(request: ActiveRequest, cause: unknown): void {
  request.fail(new ProxyError('proxy_internal_error', { cause }));
}
