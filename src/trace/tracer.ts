import { filterBaggage } from './baggage.js';
import { chooseCallers, chooseFirst } from './choose.js';
import { hasDatadogMember, readDatadogMember, withDatadogMember } from './datadog-state.js';
import type { HeaderReader, Incoming, Outgoing } from './format.js';
import { packState, unpackState } from './formats/datadog.js';
import { FORMAT_NAMES, FORMATS, type FormatName } from './formats/index.js';
import { newTraceId, sameTrace } from './ids.js';
import type { Sampler } from './sampling.js';
import { markerIn, mirrorMarker, newMarker, withMarker } from './undecided.js';

/** The trace that a request belongs to, and how that was decided. */
export interface TraceContext extends Outgoing {
  /** The caller's span. */
  parentId: string | undefined;
  origin: 'continued' | 'generated' | 'invalid' | 'restarted';
  /** The format that came in. */
  format: FormatName | undefined;
  /** The rule that decided on sampling here; undefined when the caller decided. */
  rule: string | undefined;
  /** What each format that came in wants written back, such as `tracestate` for w3c. */
  extras: Partial<Record<FormatName, string>> | undefined;
  /** What an untrusted caller sent, when a new trace took its place. */
  link: Incoming | undefined;
  /** Set when the request is not sampled but the backends record it, and the receiver decides on its export. */
  marker: string | undefined;
}

/** Whether the backends were asked to record the request. */
export const isRecorded = ({ sampled, marker }: TraceContext): boolean => sampled || marker !== undefined;

/** The context as the backends are told it. */
export function asSent(context: TraceContext): TraceContext {
  return context.marker === undefined ? context : { ...context, sampled: true };
}

/** The context for a mirror, whose failures must not get the trace kept. */
export function forMirror(context: TraceContext): TraceContext {
  if (context.marker === undefined) return context;
  const marker = mirrorMarker(context.marker);
  return { ...context, marker, extras: { ...context.extras, w3c: withMarker(context.extras?.w3c, marker) } };
}

export interface TracerOptions {
  generate: boolean;
  randomFlag: boolean;
  extract: readonly FormatName[] | 'all';
  inject: readonly FormatName[];
  untrusted: 'restart' | 'resample';
  allowedBaggage: readonly string[] | undefined;
  sampler: Sampler;
  /** Set if any route has `trace.keep.whole`. `rule` is the number of this route's, if it has one. */
  whole?: { rule: number | undefined };
}

/** Whoever asks for one form of B3 means B3: its specification has receivers accept both, the single header first. */
const readAs = (name: FormatName): FormatName[] => (name === 'b3' || name === 'b3multi' ? ['b3', 'b3multi'] : [name]);

const headersOf = (names: readonly FormatName[]): Set<string> =>
  new Set(['baggage', ...names.flatMap((name) => FORMATS[name].headers)]);

const EVERY_HEADER = headersOf(FORMAT_NAMES);
const BAGGAGE_PREFIXES = [...new Set(FORMAT_NAMES.flatMap((name) => FORMATS[name].baggagePrefix ?? []))];

/** Marks a request that is not sampled, or that passes the proxy again. Only a trusted caller's `tracestate` gets here. */
function leaveUndecided(context: TraceContext, trusted: boolean, rule: number | undefined): void {
  const { extras } = context;
  context.marker = markerIn(extras?.w3c);
  if (context.marker !== undefined) context.sampled = context.debug = false;
  else if (context.sampled || rule === undefined) return;
  else context.marker = newMarker(rule, !trusted && context.origin === 'continued');
  context.extras = { ...extras, w3c: withMarker(extras?.w3c, context.marker) };
  // A priority that came in would be sent on in the place of the sampled flag.
  if (extras?.datadog) context.extras.datadog = packState({ ...unpackState(extras.datadog), priority: '' });
}

/** Reads, decides and writes trace context under one route's settings. */
export class Tracer {
  private readonly reads: readonly FormatName[];
  /** The formats whose vendor state can go on: those that are written, and those that are translated. */
  private readonly stateful: readonly FormatName[];
  private readonly rewritten: ReadonlySet<string>;
  private readonly allowedBaggage: ReadonlySet<string> | undefined;
  /** The same keys as they end a header's name, which has no letter case. */
  private readonly allowedSuffixes: ReadonlySet<string>;

  constructor(private readonly options: TracerOptions) {
    const extract = options.extract === 'all' ? FORMAT_NAMES : options.extract;
    this.reads = [...new Set(extract.flatMap(readAs))];
    this.stateful = [
      ...new Set([...options.inject, ...extract.filter((name) => name === 'w3c' || name === 'datadog')]),
    ];
    this.rewritten = headersOf([...extract, ...options.inject]);
    this.allowedBaggage = options.allowedBaggage && new Set(options.allowedBaggage);
    this.allowedSuffixes = new Set(options.allowedBaggage?.map((key) => key.toLowerCase()));
  }

  /** The request's context. Where none may be started, it is `invalid` or undefined by what came in. */
  start(
    header: HeaderReader,
    trusted: boolean,
    operation: string,
    formats?: readonly FormatName[],
  ): TraceContext | 'invalid' | undefined {
    const context = this.read(header, trusted, operation, formats);
    const { whole } = this.options;
    if (whole && typeof context === 'object') leaveUndecided(context, trusted, whole.rule);
    return context;
  }

  /** The baggage that may go on. It does not depend on there being a trace. */
  baggage(header: HeaderReader, trusted: boolean): string | undefined {
    return trusted ? filterBaggage(header('baggage'), this.allowedBaggage) : undefined;
  }

  /** Whether a request header must not go upstream as it came. */
  withholds(lowerName: string, trusted: boolean): boolean {
    // Some backends read "x_b3_sampled" as "x-b3-sampled".
    const name = lowerName.includes('_') ? lowerName.replaceAll('_', '-') : lowerName;
    if (trusted && !this.allowedBaggage) return this.rewritten.has(name);
    if ((trusted ? this.rewritten : EVERY_HEADER).has(name) || name === 'jaeger-baggage') return true;
    const prefix = BAGGAGE_PREFIXES.find((candidate) => name.startsWith(candidate));
    return prefix !== undefined && !(trusted && this.allowedSuffixes.has(lowerName.slice(prefix.length)));
  }

  /** Appends the headers that make `spanId` the receiver's parent. */
  inject(out: string[], context: TraceContext, spanId: string): void {
    const sent = asSent(context);
    for (const name of this.options.inject) FORMATS[name].inject(out, sent, spanId, context.extras?.[name]);
  }

  private read(
    header: HeaderReader,
    trusted: boolean,
    operation: string,
    formats: readonly FormatName[] | undefined,
  ): TraceContext | 'invalid' | undefined {
    const { chosen, decision, invalid } =
      !formats && this.options.extract === 'all' ? chooseCallers(header) : chooseFirst(header, formats ?? this.reads);
    if (chosen) {
      const { incoming, format } = chosen;
      return trusted
        ? this.continue(incoming.traceId, incoming, format, header, operation)
        : this.distrust(incoming.traceId, incoming, format, operation);
    }
    const origin = invalid ? 'invalid' : 'generated';
    if (!this.options.generate) return origin === 'invalid' ? origin : undefined;
    return this.generate(origin, trusted ? decision : undefined, operation);
  }

  private continue(
    traceId: string,
    incoming: Incoming,
    format: FormatName,
    header: HeaderReader,
    operation: string,
  ): TraceContext {
    const context = this.context(traceId, 'continued', incoming, operation);
    context.format = format;
    context.parentId = incoming.spanId;
    context.random = incoming.random ?? false;
    const extras: NonNullable<TraceContext['extras']> = { [format]: incoming.extra };
    context.extras = extras;
    // A caller that writes several formats has vendor state in each, which holds if they tell the same story.
    for (const other of this.stateful) {
      const parallel = other === format ? undefined : FORMATS[other].extract(header);
      if (
        typeof parallel === 'object' &&
        sameTrace(traceId, parallel.traceId ?? '') &&
        parallel.sampled === incoming.sampled
      ) {
        extras[other] = parallel.extra;
      }
    }
    // Datadog's state has two forms. One fills in for the other, and where both came, a `dd=` member yields only to
    // headers that won.
    if (extras.datadog === undefined) {
      if (this.options.inject.includes('datadog') && hasDatadogMember(extras.w3c))
        extras.datadog = packState(readDatadogMember(extras.w3c, context.sampled));
    } else if (format === 'datadog' || !hasDatadogMember(extras.w3c)) {
      extras.w3c = withDatadogMember(extras.w3c, unpackState(extras.datadog));
    }
    return context;
  }

  private distrust(
    traceId: string,
    incoming: Incoming,
    format: FormatName,
    operation: string,
  ): TraceContext | undefined {
    const restart = this.options.untrusted === 'restart';
    if (restart && !this.options.generate) return undefined;
    // Sampling always goes by a fresh id: a caller could pick one that a ratio is sure to choose.
    const context = this.generate(restart ? 'restarted' : 'continued', undefined, operation);
    context.format = format;
    if (restart) context.link = incoming;
    else {
      context.traceId = traceId;
      context.parentId = incoming.spanId;
      context.random = incoming.random ?? false;
    }
    return context;
  }

  private generate(origin: TraceContext['origin'], decision: Incoming | undefined, operation: string): TraceContext {
    return this.context(newTraceId(), origin, decision, operation);
  }

  private context(
    traceId: string,
    origin: TraceContext['origin'],
    caller: Incoming | undefined,
    operation: string,
  ): TraceContext {
    const { sampler, randomFlag } = this.options;
    return {
      traceId,
      parentId: undefined,
      sampled: caller?.sampled ?? sampler.decide(traceId, operation),
      debug: caller?.debug ?? false,
      random: randomFlag,
      origin,
      format: undefined,
      rule: caller?.sampled === undefined ? sampler.rule : undefined,
      extras: undefined,
      link: undefined,
      marker: undefined,
    };
  }
}
