import { dirname, resolve } from 'node:path';
import { isLoopback } from '../net/address.js';
import { automaticHostWarnings, usesAcme } from './automatic-hosts.js';
import { type Document, readDocument } from './document.js';
import { type Environment, newResolution, type Resolution } from './field.js';
import { readSmallFile } from './files.js';
import { readIncludes } from './include.js';
import { type ExporterSettings, OtelEnvironment, type Signal } from './otel-environment.js';
import { ConfigError, Invalid, MAX_PROBLEMS, problemText } from './problems.js';
import {
  checkReceiver,
  keepsWhole,
  type ReceiverSettings,
  receiverSettings,
  receiverWarnings,
} from './receiver-settings.js';
import { checkListeners, checkReachable } from './route-checks.js';
import { withMatchNames } from './route-names.js';
import type { ResolvedConfig } from './schema/index.js';
import type { RouteSettings } from './schema/route.js';
import { TRACE_DEFAULTS, type TraceOverrides, type TraceSettings } from './schema/trace.js';
import { noteStagePlaces } from './schema/use.js';
import { located, placedRoutes, type Source } from './source.js';
import { unexportedSpanWarnings } from './unexported-spans.js';
import { validate } from './validate.js';

/** A route with `trace` worked out: undefined when tracing is off. Routes that override nothing share one object. */
export type Routed = Omit<RouteSettings, 'trace'> & { trace: TraceSettings | undefined };

/** All that the proxy runs on: a valid config with its files and the environment read. Plain data, so workers get a copy. */
export interface Settings
  extends Omit<ResolvedConfig, 'trace' | 'routes' | 'otlp' | 'service' | 'defaults' | 'include' | 'acme' | 'receiver'> {
  /** Undefined unless a listener has `"tls": "auto"`. */
  acme: ResolvedConfig['acme'] | undefined;
  trace: TraceSettings | undefined;
  routes: Routed[];
  /** Those of `defaults`, for requests that have no route. */
  errorPages: Routed['errorPages'];
  resource: { 'service.name': string } & Record<string, string | number | boolean>;
  exporters: Record<Signal, ExporterSettings | undefined>;
  receiver: ReceiverSettings | undefined;
  spansToConsole: boolean;
  /** The longest text in a span attribute. */
  attributeLength: number;
  /** Valid, but probably not what was meant. */
  warnings: string[];
  /** The files and `include` patterns that the config names, which `--watch` follows too. */
  files: string[];
}

/** A config with the routes of its included files added. */
type WholeConfig = Omit<ResolvedConfig, 'routes' | 'include'> & { routes: RouteSettings[] };

function overlay(base: TraceSettings, layer: Partial<TraceOverrides> | boolean | undefined): TraceSettings {
  if (typeof layer !== 'object') return base;
  return { ...base, ...Object.fromEntries(Object.entries(layer).filter(([, value]) => value !== undefined)) };
}

function warningsFor({ admin, routes, trace }: WholeConfig, exportsSpans: boolean, otel: OtelEnvironment): string[] {
  const warnings: string[] = [];
  const layers = [otel.trace(), trace, ...routes.map((route) => route.trace)];
  const chosen = layers.some(
    (layer) => typeof layer === 'object' && (layer.sampled !== undefined || keepsWhole(layer)),
  );
  if (exportsSpans && trace !== false && !chosen) {
    warnings.push(
      'an exporter is set but trace.sampled is at its default, false, so traces that start here are not exported; ' +
        'set it to true or a ratio',
    );
  }
  if (admin && !admin.token && !isLoopback(admin.listen.host)) {
    warnings.push(
      'the explorer and /api are off, because admin.listen is not a loopback address and admin.token is not set',
    );
  }
  return [...warnings, ...otel.warnings];
}

function complete(config: WholeConfig, { env, files }: Resolution): Settings {
  const { trace, routes, otlp, service, defaults: inherited, ...rest } = config;
  const otel = new OtelEnvironment(env);
  const defaults = { ...TRACE_DEFAULTS, attributes: [], trust: undefined, baggage: undefined, keep: undefined };
  const top = overlay(overlay(defaults, otel.trace()), trace);
  const exporters = {
    traces: otel.exporter('traces', otlp),
    logs: otel.exporter('logs', otlp),
    metrics: otel.exporter('metrics', otlp),
  };
  const spansToConsole = otlp?.console || otel.spansToConsole();
  const traced = {
    trace: trace === false ? undefined : top,
    routes: routes.map((route) => ({
      ...route,
      trace: (route.trace ?? trace) === false ? undefined : overlay(top, route.trace),
    })),
  };
  return {
    ...rest,
    ...traced,
    acme: usesAcme(config) ? config.acme : undefined,
    receiver: receiverSettings(config, traced, env),
    errorPages: inherited?.errorPages,
    resource: {
      'service.name': 'tracegate',
      ...otel.resource(),
      ...Object.fromEntries(service.attributes),
      ...(service.name && { 'service.name': service.name }),
    },
    exporters,
    spansToConsole,
    attributeLength: otel.attributeLength() ?? 1024,
    warnings: [
      ...automaticHostWarnings(config),
      ...warningsFor(config, exporters.traces !== undefined || spansToConsole, otel),
    ],
    files: [...files],
  };
}

function throwIfProblems(sources: readonly Source[]): void {
  const problems = sources.flatMap((source) => located(source, 'problems'));
  if (problems.length > 0) throw new ConfigError(problems);
}

/** Throws a ConfigError with every problem of the config and of the files that it includes. */
function settingsOf(value: unknown, main: Source): Settings {
  const { resolution, document } = main;
  const config = document && value === undefined ? undefined : validate(value, resolution);
  if (!config) throw new ConfigError(located(main, 'problems'));
  const { include, ...rest } = config;
  const included = readIncludes(include ?? [], main);
  const sources = [main, ...included.sources];
  const routes = [...placedRoutes(config.routes, main), ...included.routes];
  // A listener with a problem may be the one that a route names.
  if (!resolution.problems.some(({ path }) => path[0] === 'listen')) checkListeners(config.listen ?? [], routes, main);
  checkReachable(routes);
  throwIfProblems(sources);

  if (routes.length === 0) {
    resolution.problems.push({ path: ['include'], message: 'no route is given, here or in an included file' });
    throw new ConfigError(located(main, 'problems'));
  }
  const settings = complete({ ...rest, routes: withMatchNames(routes.map(({ route }) => route)) }, resolution);
  for (const source of sources) noteStagePlaces(source);
  checkReceiver(settings, routes, main);
  throwIfProblems(sources);

  const warnings = sources.flatMap((source) => located(source, 'warnings')).slice(0, MAX_PROBLEMS);
  const aboutTracing = [...receiverWarnings(settings), ...unexportedSpanWarnings(settings)];
  return { ...settings, warnings: [...warnings.map(problemText), ...settings.warnings, ...aboutTracing] };
}

/** Settings from a value. Throws a ConfigError with every problem. */
export function resolveSettings(input: unknown, directory: string, env: Environment = process.env): Settings {
  const resolution = newResolution(resolve(directory), env);
  return settingsOf(input, { file: undefined, document: undefined, resolution });
}

function openDocument(file: string): Document {
  let place: string | undefined;
  try {
    const bytes = readSmallFile(file);
    place = file;
    return readDocument(bytes, file);
  } catch (error) {
    throw error instanceof Invalid ? new ConfigError([{ path: [], message: error.message, file: place }]) : error;
  }
}

/**
 * Settings from a JSON or YAML file. Throws a ConfigError with every problem and its place. Each file that the config
 * names is added to `files` before it is read, so the caller learns of it even if the load fails.
 */
export function loadSettings(file: string, env: Environment = process.env, files = new Set<string>()): Settings {
  const document = openDocument(file);
  const resolution = { ...newResolution(dirname(resolve(file)), env), files };
  return settingsOf(document.value, { file, document, resolution });
}
