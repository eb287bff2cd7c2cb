/** `tracegate explain`: takes one request through the steps of `handle`, and sends nothing. */
import { loadSettings, type Routed, type Settings } from '../../config/settings.js';
import { ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import { identify, joinTrace } from '../../request/identify.js';
import { inspect } from '../../request/inspect.js';
import type { Route } from '../../request/route.js';
import { addressText } from '../../server/listener/bind.js';
import { backendFor } from '../../server/route-backend.js';
import type { CompiledRuntime } from '../../server/runtime.js';
import { ignore } from '../../system/errors.js';
import type { Question } from '../arguments.js';
import { painterFor, printable } from '../terminal.js';
import { idleRuntime } from './idle-runtime.js';
import { LOSSES, losersOf, preferredRoute } from './losers.js';
import { exchangeFor } from './request.js';
import { answerText, backendLines, fixedAnswer, headerLines, runStages } from './route.js';
import { traceLines } from './trace.js';

const MAX_LOSERS = 15;
const MAX_HOSTS = 3;
const MAX_LINE = 500;
const TITLE_WIDTH = 10;

type Section = [title: string, lines: string[]];

/** One request, and the config that it is put to. */
interface Trial {
  exchange: Exchange;
  settings: Settings;
  runtime: CompiledRuntime;
}

function routeLabel({ routes }: Settings, index: number): string {
  const { name, host = [], path } = routes[index] as Routed;
  const hosts = host.slice(0, MAX_HOSTS).join(',') + (host.length > MAX_HOSTS ? ',...' : '');
  return `routes[${index}] ${hosts}${path}${name === undefined || name === path ? '' : ` "${name}"`}`;
}

function requestLines({ exchange, settings }: Trial): string[] {
  const { method, scheme, authority, target, clientIp, peer } = exchange;
  const { name, address } = settings.listen[peer.listener ?? 0] as Settings['listen'][number];
  const through = clientIp === peer.ip ? '' : ` through the trusted proxy ${peer.ip}`;
  const listener = `${name === undefined ? '' : `"${name}" on `}${addressText(address)}`;
  return [`${method} ${scheme}://${authority}${target}`, `from ${clientIp}${through}, to the listener ${listener}`];
}

function loserLines({ exchange, settings, runtime }: Trial, winner: Route | undefined): string[] {
  const losers = losersOf(runtime.routes, winner, exchange, settings);
  const lines = losers.slice(0, MAX_LOSERS).map(({ index, reason }) => `${routeLabel(settings, index)}: ${reason()}`);
  const rest = losers.slice(MAX_LOSERS);
  const counts = LOSSES.flatMap((loss) => {
    const count = rest.filter(({ lostBy }) => lostBy === loss).length;
    return count > 0 ? `${count} by ${loss}` : [];
  });
  return rest.length > 0 ? [...lines, `and ${rest.length} more: ${counts.join(', ')}`] : lines;
}

/** As in `handle`, this comes before every other answer of routing, even when no route takes the request. */
function sizeRefusal({ exchange, runtime }: Trial, route: Route | undefined): ProxyError | undefined {
  const tooLarge = Number(exchange.header('content-length')) > (route?.bodySize ?? runtime.limits.bodySize);
  return tooLarge ? new ProxyError('body_too_large') : undefined;
}

/** The stages, layers and backend of the route that has won. */
async function routeSections(trial: Trial, route: Route, written: Routed): Promise<Section[]> {
  const { exchange, settings, runtime } = trial;
  const refusal = sizeRefusal(trial, route);
  const { steps, answer } = refusal ? { steps: [], answer: refusal } : await runStages(route, exchange, runtime);
  const stages: Section = ['Stages', steps.length > 0 ? steps : ['none']];
  const response: Section = ['Response', route.responseStages.map(({ name }) => name)];
  if (answer) return [stages, ['Answer', [answerText(answer)]], response];
  const forwards = !written.static && !written.respond;
  return [
    stages,
    ['Layers', backendFor(written, route.name, settings, runtime.services).layers],
    ['Backend', backendLines(written, route, exchange)],
    ['Headers', forwards ? headerLines(written, exchange, runtime.services.redactor) : []],
    response,
  ];
}

async function routingSections(trial: Trial, chosen: Route | ProxyError): Promise<Section[]> {
  const { exchange, settings, runtime } = trial;
  const refused = chosen instanceof ProxyError;
  const preferred = refused ? preferredRoute(runtime.routes, exchange) : chosen;
  // For an ACME challenge the listener gives a copy of the route, which has the same backend.
  const index = runtime.routes.findIndex(({ backend }) => backend === preferred?.backend);
  const tooLarge = sizeRefusal(trial, refused ? undefined : chosen);
  if (!refused && index < 0) {
    return [
      ['Route', ['none: the listener answers by itself']],
      ['Answer', [tooLarge ? answerText(tooLarge) : fixedAnswer(chosen, exchange)]],
    ];
  }
  const label = index < 0 ? 'none' : routeLabel(settings, index);
  const routing: Section[] = [
    ['Route', [refused && preferred ? `${label} fits best, but the request is refused` : label]],
    ['Lost', loserLines(trial, runtime.routes[index])],
  ];
  if (refused) return [...routing, ['Answer', [answerText(tooLarge ?? chosen)]]];
  return [...routing, ...(await routeSections(trial, chosen, settings.routes[index] as Routed))];
}

async function sectionsOf(trial: Trial): Promise<Section[]> {
  const { exchange, settings, runtime } = trial;
  identify(exchange, runtime);
  const request: Section = ['Request', requestLines(trial)];
  const early = inspect(exchange);
  if (early) return [request, ['Route', ['none: the proxy answers before routing']], ['Answer', [answerText(early)]]];

  const chosen = runtime.listenerRoute?.(exchange) ?? runtime.router.match(exchange);
  const route = chosen instanceof ProxyError ? undefined : chosen;
  exchange.route = route;
  exchange.routeName = route?.name ?? '';
  exchange.tracing = (route ?? runtime).tracing;
  joinTrace(exchange, (name) => exchange.header(name));
  return [request, ...(await routingSections(trial, chosen)), ['Trace', traceLines(exchange, settings)]];
}

/** What would happen to the request, as lines that are redacted and safe to print. A section may have none. */
export async function explanation(settings: Settings, question: Question): Promise<Section[]> {
  const exchange = exchangeFor(question, settings.listen);
  const runtime = idleRuntime(settings);
  const { redactor } = runtime.services;
  const sections = await sectionsOf({ exchange, settings, runtime });
  return sections.map(([title, lines]) => [title, lines.map((line) => printable(redactor.text(line), MAX_LINE))]);
}

export async function explain(file: string, question: Question): Promise<void> {
  const settings = loadSettings(file);
  const paint = painterFor(process.stdout);
  const text = (await explanation(settings, question)).flatMap(([title, lines]) =>
    lines.map((line, index) => {
      const margin = index === 0 ? paint('bold', title.padEnd(TITLE_WIDTH)) : ' '.repeat(TITLE_WIDTH);
      return `${margin}${line}\n`;
    }),
  );
  for (const warning of settings.warnings) process.stderr.write(`${file}: warning: ${warning}\n`);
  // A reader such as `head` may close the pipe early.
  process.stdout.on('error', ignore).write(text.join(''));
}
