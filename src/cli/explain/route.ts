/** A request's way through the route that has won it. */
import type { ConfiguredUpstream } from '../../config/schema/pool.js';
import type { Routed } from '../../config/settings.js';
import { findHeader, headerPairs } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import type { ResponseSink } from '../../request/backend.js';
import { ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import { attemptHeaders, prepareForwarding } from '../../request/outbound.js';
import type { Route } from '../../request/route.js';
import type { Runtime } from '../../request/runtime.js';
import type { StageContext } from '../../request/stage.js';
import type { Redactor } from '../../telemetry/redact.js';
import { newSpanId } from '../../trace/ids.js';

/** These stages need only the request's head and keep no state, so they can run here. */
const RUNNABLE = new Set(['rewrite', 'access', 'cors', 'headers']);
const POOL_KEYS = ['proxy', 'fastcgi', 'uwsgi', 'scgi'] as const;
const MAX_UPSTREAMS = 10;

type Answer = Pick<ResponseHead, 'status' | 'headers'> | ProxyError;

export function answerText(answer: Answer): string {
  if (answer instanceof ProxyError) return `${answer.status} ${answer.code}: ${answer.explanation}`;
  const location = findHeader(answer.headers, 'location');
  return location === undefined ? String(answer.status) : `${answer.status} to ${location}`;
}

/** Runs the stages that can be run, up to one that answers. Gives a line for each step. */
export async function runStages(route: Route, exchange: Exchange, runtime: Runtime) {
  const steps: string[] = [];
  prepareForwarding(exchange, route, runtime);
  if (route.stripPrefix) steps.push(`stripPrefix: the target becomes ${exchange.forwardTarget}`);
  let answer: Answer | undefined;
  for (const stage of route.requestStages) {
    const before = exchange.forwardTarget;
    if (answer || !RUNNABLE.has(stage.name)) {
      steps.push(`${stage.name}: ${answer ? 'not reached' : 'not run here'}`);
      continue;
    }
    answer = await stage.request?.(exchange, { exchange } as StageContext);
    const passed = exchange.forwardTarget === before ? 'passes' : `the target becomes ${exchange.forwardTarget}`;
    steps.push(`${stage.name}: ${answer ? `answers ${answer.status}` : passed}`);
  }
  return { steps, answer };
}

/** Asks a backend that answers from memory and at once: `respond`, or a listener's own. */
export function fixedAnswer({ backend }: Route, exchange: Exchange): string {
  let text = '';
  const note = (answer: Answer): void => {
    text = answerText(answer);
  };
  const sink: Pick<ResponseSink, 'send' | 'fail'> = { send: note, fail: note };
  const request: Pick<StageContext, 'exchange' | 'abort'> = { exchange, abort: note };
  void backend.serve(request as StageContext, sink as ResponseSink);
  return text;
}

function upstreamLines(upstreams: readonly ConfiguredUpstream[], exchange: Exchange): string[] {
  const lines = upstreams.slice(0, MAX_UPSTREAMS).map(({ name, basePath, port, backup, weight }) => {
    const place = port === undefined ? `${name} ` : name;
    const remarks = `${backup ? ' (backup)' : ''}${weight === 0 ? ' (weight 0)' : ''}`;
    return `${exchange.method} ${place}${basePath}${exchange.forwardTarget}${remarks}`;
  });
  if (upstreams.length > lines.length) lines.push(`and ${upstreams.length - lines.length} more`);
  return lines;
}

/** Where the request goes after the stages and layers. */
export function backendLines(written: Routed, route: Route, exchange: Exchange): string[] {
  if (written.respond) return [`respond: ${fixedAnswer(route, exchange)}`];
  if (written.static) return [`static: ${exchange.forwardTarget} under ${written.static.root}`];
  return POOL_KEYS.flatMap((key) => {
    const pool = written[key];
    if (!pool) return [];
    const upstreams = 'upstreams' in pool ? pool.upstreams : pool.backend;
    return [`${key}${upstreams.length > 1 ? ', to one of:' : ''}`, ...upstreamLines(upstreams, exchange)];
  });
}

/** The headers of a first attempt, with secrets left out. */
export function headerLines({ proxy }: Routed, exchange: Exchange, redactor: Redactor): string[] {
  const own = proxy?.preserveHost === false ? proxy.upstreams[0]?.authority : undefined;
  return headerPairs(attemptHeaders(exchange, own ?? exchange.authority, newSpanId())).map(
    ([name, value]) => `${name}: ${redactor.header(name, value)}`,
  );
}
