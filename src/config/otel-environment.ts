/**
 * What the standard `OTEL_*` variables say where the config is silent. Headers, certificates, compression and timeouts
 * are not here: the SDK's exporters read those themselves. A bad value is ignored with a warning, as the standard asks.
 */
import type * as Core from '@opentelemetry/core';
import { parseUrl } from '../net/address.js';
import { lazy } from '../system/lazy.js';
import { MAX_TIMER_MS } from '../timing/clock.js';
import type { FormatName } from '../trace/formats/index.js';
import type { Environment } from './field.js';
import type { ResolvedConfig } from './schema/index.js';
import { PROTOCOLS, type SIGNALS } from './schema/telemetry.js';
import type { RpcConventions, TraceOverrides, TraceSettings } from './schema/trace.js';

export type Signal = (typeof SIGNALS)[number];
type Otlp = NonNullable<ResolvedConfig['otlp']>;

export interface ExporterSettings extends Pick<Otlp, 'headers' | 'compression' | 'tls' | 'timeout'> {
  signal: Signal;
  protocol: (typeof PROTOCOLS)[number];
  url: string;
  /** In milliseconds: the longest wait for a batch, or the time between pushes of metrics. */
  interval: number;
  queueSize: number;
  batchSize: number;
}

const PROPAGATORS: Readonly<Record<string, FormatName[]>> = {
  tracecontext: ['w3c'],
  b3: ['b3'],
  b3multi: ['b3multi'],
  jaeger: ['jaeger'],
  xray: ['xray'],
  ottrace: ['ot'],
  baggage: [],
  none: [],
};

const core = lazy<typeof Core>('@opentelemetry/core');

const keyPairs = (text: string | undefined): Record<string, string> =>
  text ? core().parseKeyPairsIntoRecord(text) : {};

/** Reads the `OTEL_*` environment variables, and collects a warning for each bad value. */
export class OtelEnvironment {
  readonly warnings = new Set<string>();

  constructor(private readonly env: Environment) {}

  /** The resource attributes, `service.name` among them if it is given. */
  resource(): Record<string, string> {
    const name = this.text('OTEL_SERVICE_NAME');
    return { ...keyPairs(this.text('OTEL_RESOURCE_ATTRIBUTES')), ...(name && { 'service.name': name }) };
  }

  trace(): Partial<TraceOverrides> & Pick<TraceSettings, 'rpcConventions'> {
    const names = this.choices('OTEL_PROPAGATORS', Object.keys(PROPAGATORS));
    const formats = names && [...new Set(names)].flatMap((name) => PROPAGATORS[name] ?? []);
    return {
      sampled: this.sampler(),
      // In the SDK each propagator overwrites what the one before it found, while in `extract` the first wins.
      extract: formats?.toReversed(),
      inject: formats,
      rpcConventions: this.rpcConventions(),
    };
  }

  attributeLength(): number | undefined {
    return this.count('OTEL_SPAN_ATTRIBUTE_VALUE_LENGTH_LIMIT') ?? this.count('OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT');
  }

  spansToConsole(): boolean {
    return !this.disabled() && (this.exporterNames('traces')?.includes('console') ?? false);
  }

  exporter(signal: Signal, otlp: Otlp | undefined, always = false): ExporterSettings | undefined {
    const variable = (key: string): string => `OTEL_EXPORTER_OTLP_${signal.toUpperCase()}_${key}`;
    const protocol =
      otlp?.protocol ??
      this.choices(variable('PROTOCOL'), PROTOCOLS)?.[0] ??
      this.choices('OTEL_EXPORTER_OTLP_PROTOCOL', PROTOCOLS)?.[0] ??
      'http/protobuf';
    const grpc = protocol === 'grpc';
    const exact = otlp?.endpoint ? undefined : this.endpoint(variable('ENDPOINT'), grpc);
    const base = otlp?.endpoint ?? this.endpoint('OTEL_EXPORTER_OTLP_ENDPOINT', grpc);

    const implied = exact !== undefined || (signal === 'traces' && (base !== undefined || otlp?.console === false));
    const wanted = otlp?.signals?.includes(signal) ?? this.exporterNames(signal)?.includes('otlp') ?? implied;
    if (!(wanted || always) || this.disabled()) return undefined;

    // People paste the URL of the traces signal as the base.
    const httpUrl = `${(base ?? 'http://localhost:4318').replace(/(\/v1\/(traces|logs|metrics))?\/?$/, '')}/v1/${signal}`;
    const batching = signal === 'logs' ? 'OTEL_BLRP' : 'OTEL_BSP';
    return {
      signal,
      protocol,
      url: exact ?? (grpc ? (base ?? 'http://localhost:4317') : httpUrl),
      headers: otlp?.headers ?? [],
      compression: otlp?.compression,
      tls: otlp?.tls,
      timeout: otlp?.timeout,
      interval:
        signal === 'metrics'
          ? (otlp?.metricsInterval ?? this.count('OTEL_METRIC_EXPORT_INTERVAL') ?? 60_000)
          : (otlp?.flushInterval ?? this.count(`${batching}_SCHEDULE_DELAY`) ?? 1000),
      queueSize: otlp?.queueSize ?? this.count(`${batching}_MAX_QUEUE_SIZE`) ?? 16_384,
      batchSize: this.count(`${batching}_MAX_EXPORT_BATCH_SIZE`) ?? 512,
    };
  }

  /** Where the receiver passes a signal on to: the collector, if there is one, whatever the proxy sends there itself. */
  forwarder(signal: Signal, otlp: Otlp | undefined): ExporterSettings | undefined {
    const endpointOf = (name: Signal): string | undefined =>
      this.text(`OTEL_EXPORTER_OTLP_${name.toUpperCase()}_ENDPOINT`);
    const named = otlp?.endpoint ?? this.text('OTEL_EXPORTER_OTLP_ENDPOINT') ?? endpointOf(signal);
    // A collector at the default address shows in the proxy's own export of traces.
    const implied = endpointOf('traces') === undefined && this.exporter('traces', otlp) !== undefined;
    return named || implied ? this.exporter(signal, otlp, true) : this.exporter(signal, otlp);
  }

  /** The variable also has words for other libraries, such as `http`, so an unknown one is no mistake. */
  private rpcConventions(): RpcConventions | undefined {
    const words = (this.text('OTEL_SEMCONV_STABILITY_OPT_IN') ?? '').toLowerCase().split(/\s*,\s*/);
    if (words.includes('rpc/dup')) return 'both';
    return words.includes('rpc') ? 'stable' : undefined;
  }

  private disabled(): boolean {
    return this.text('OTEL_SDK_DISABLED')?.toLowerCase() === 'true';
  }

  private exporterNames(signal: Signal): string[] | undefined {
    const known = signal === 'traces' ? ['otlp', 'console', 'none'] : ['otlp', 'prometheus', 'none'];
    return this.choices(`OTEL_${signal.toUpperCase()}_EXPORTER`, known);
  }

  private sampler(): TraceOverrides['sampled'] {
    const kinds = ['always_on', 'always_off', 'traceidratio', 'jaeger_remote'];
    const chosen = this.choices('OTEL_TRACES_SAMPLER', [...kinds, ...kinds.map((kind) => `parentbased_${kind}`)]);
    const kind = chosen?.[0]?.replace('parentbased_', '');
    if (kind === undefined) return undefined;
    if (kind.startsWith('always')) return kind === 'always_on';
    const argument = this.text('OTEL_TRACES_SAMPLER_ARG');
    const isRatio = (value: number): boolean => value >= 0 && value <= 1;
    if (kind === 'traceidratio') {
      const ratio = Number(argument ?? 1);
      return isRatio(ratio) ? ratio : (this.ignore('OTEL_TRACES_SAMPLER_ARG', 'a ratio from 0 to 1') ?? 1);
    }
    const { endpoint = '', pollingIntervalMs, initialSamplingRate } = keyPairs(argument);
    const url = parseUrl(endpoint || 'http://localhost:5778', 'http', 'https');
    if (!url) return this.ignore('OTEL_TRACES_SAMPLER_ARG', 'an http:// or https:// endpoint');
    if (url.pathname === '/') url.pathname = '/sampling';
    return {
      remote: url.href,
      interval: Number(pollingIntervalMs) >= 1 ? Math.min(Number(pollingIntervalMs), MAX_TIMER_MS) : 60_000,
      initial: isRatio(Number(initialSamplingRate)) ? Number(initialSamplingRate) : 0.001,
      perSecond: undefined,
    };
  }

  /** An empty variable counts as unset. */
  private text(name: string): string | undefined {
    return this.env[name]?.trim() || undefined;
  }

  private ignore(name: string, expected: string): undefined {
    this.warnings.add(`${name} is ignored: expected ${expected}`);
    return undefined;
  }

  private count(name: string): number | undefined {
    const value = this.text(name);
    if (value === undefined) return undefined;
    return /^[1-9]\d{0,8}$/.test(value) ? Number(value) : this.ignore(name, 'a whole number above 0');
  }

  private endpoint(name: string, grpc: boolean): string | undefined {
    const value = this.text(name)?.replace(/^https?:\/\//i, (scheme) => scheme.toLowerCase());
    // gRPC also takes a bare host and port.
    if (value === undefined || parseUrl(value, 'http', 'https') || (grpc && /^[\w.-]+:\d+$/.test(value))) return value;
    return this.ignore(name, 'an http:// or https:// URL');
  }

  private choices<T extends string>(name: string, known: readonly T[]): T[] | undefined {
    const given = this.text(name)?.toLowerCase().split(',') ?? [];
    const understood = given.flatMap((word) => known.find((option) => option === word.trim()) ?? []);
    if (understood.length < given.length)
      this.warnings.add(`${name} has a value that is ignored: expected ${known.join(', ')}`);
    return understood.length > 0 ? understood : undefined;
  }
}
