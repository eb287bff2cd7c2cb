/** What the receiver's settings take from the rest of the config. */
import { isLoopback, unbracketed } from '../net/address.js';
import type { Environment } from './field.js';
import { type ExporterSettings, OtelEnvironment, type Signal } from './otel-environment.js';
import type { ResolvedConfig } from './schema/index.js';
import type { ReceiverConfig } from './schema/receiver.js';
import type { TraceSettings } from './schema/trace.js';
import type { PlacedRoute, Source } from './source.js';

type Keep = Exclude<TraceSettings['keep'], false | undefined>;

/** The parts of the settings that say how requests are traced. */
interface Traced {
  trace: TraceSettings | undefined;
  routes: { trace: TraceSettings | undefined }[];
}

export interface ReceiverSettings extends Omit<ReceiverConfig, 'signals'> {
  /** Where each of the services' signals goes on to. */
  exporters: Record<Signal, ExporterSettings | undefined>;
  /** Every `trace.keep` that has `whole`. A marker in `tracestate` names one by its place here. */
  rules: Keep[];
}

const DEFAULT_FLUSH_MS = 1000;

const traceSettings = ({ trace, routes }: Traced): TraceSettings[] =>
  [...new Set([trace, ...routes.map((route) => route.trace)])].filter((settings) => settings !== undefined);

export const keepsWhole = ({ keep }: { keep?: TraceSettings['keep'] }): boolean =>
  typeof keep === 'object' && keep.whole;

export function receiverSettings(
  { receiver, otlp }: Pick<ResolvedConfig, 'receiver' | 'otlp'>,
  traced: Traced,
  env: Environment,
): ReceiverSettings | undefined {
  if (!receiver) return undefined;
  const otel = new OtelEnvironment(env);
  const { signals = otlp?.signals, ...rest } = receiver;
  const exporter = (signal: Signal): ExporterSettings | undefined => {
    const settings = signals?.includes(signal) === false ? undefined : otel.forwarder(signal, otlp);
    // The interval of the proxy's own metrics is how often they are read, which is not how long a batch may wait.
    return settings && signal === 'metrics'
      ? { ...settings, interval: otlp?.flushInterval ?? DEFAULT_FLUSH_MS }
      : settings;
  };
  return {
    ...rest,
    exporters: { traces: exporter('traces'), logs: exporter('logs'), metrics: exporter('metrics') },
    rules: [
      ...new Set(
        traceSettings(traced)
          .filter(keepsWhole)
          .map(({ keep }) => keep as Keep),
      ),
    ],
  };
}

function leadsBack({ url }: ExporterSettings, { listen, grpc }: ReceiverSettings): boolean {
  const whole = url.includes('://') ? url : `http://${url}`;
  if (!URL.canParse(whole)) return false;
  const { hostname, port } = new URL(whole);
  const target = unbracketed(hostname);
  const reaches = (host: string): boolean =>
    host === target ||
    (['', '0.0.0.0', '::'].includes(host) && isLoopback(target)) ||
    [host, target].every((name) => name === 'localhost' || name === '127.0.0.1');
  return [listen, grpc].some((address) => address && String(address.port) === port && reaches(address.host));
}

/** `written` says where each of `settings.routes` stands, so that a problem is reported in the route's own file. */
export function checkReceiver(
  settings: Traced & { receiver: ReceiverSettings | undefined },
  written: readonly PlacedRoute[],
  main: Source,
): void {
  const { receiver, trace, routes } = settings;
  if (receiver) {
    const loops = Object.values(receiver.exporters).some((exporter) => exporter && leadsBack(exporter, receiver));
    const message =
      "the collector's address is the receiver's own; set otlp.endpoint to the collector, or move the receiver";
    if (loops) main.resolution.problems.push({ path: ['receiver'], message });
    return;
  }
  const path = ['trace', 'keep', 'whole'];
  const message = 'it needs "receiver", to which the services send their spans; add "receiver": true';
  const first = written[routes.findIndex((route) => route.trace && keepsWhole(route.trace))];
  if (trace && keepsWhole(trace)) main.resolution.problems.push({ path, message });
  else first?.source.resolution.problems.push({ path: ['routes', first.index, ...path], message });
}

export function receiverWarnings(traced: Traced): string[] {
  if (!traceSettings(traced).some((settings) => keepsWhole(settings) && !settings.inject.includes('w3c'))) return [];
  return [
    'trace.keep.whole marks traces in tracestate, but trace.inject lacks "w3c", so some unwanted spans will be exported',
  ];
}
