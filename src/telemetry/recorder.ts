import type { Settings } from '../config/settings.js';
import type { NotedSpan } from '../request/annotation.js';
import type { Exchange } from '../request/exchange.js';
import type { Services } from '../services/index.js';
import { lazy } from '../system/lazy.js';
import { isRecorded, type TraceContext } from '../trace/tracer.js';
import { allFields, escapeControls, lineFormat } from './access/format.js';
import { useLogExporter } from './export/logs.js';
import { otelResource } from './export/origin.js';
import type * as SpanExport from './export/traces.js';
import type { OwnLog } from './logger.js';
import { RequestMetrics } from './metrics/requests.js';
import { type OpenDestination, STDERR, useOutput } from './output/open.js';
import type * as Report from './receiver-report.js';
import { type Describe, describer, spanView } from './recent/describe.js';
import { RequestStore } from './recent/store.js';
import type { Redactor } from './redact.js';
import { logRequest } from './request-log.js';
import { type Span, SpanBuilder } from './spans.js';

const spanExportModule = lazy<typeof SpanExport>('./export/traces.js', import.meta.url);
const reportModule = lazy<typeof Report>('./receiver-report.js', import.meta.url);

export interface TelemetryServices extends Services {
  ownLog: OwnLog;
  redactor: Redactor;
  openDestination: OpenDestination;
  sendReport: Report.SendReport;
  /** 0 in a process that has no workers. */
  worker: number;
}

type AccessLog = (exchange: Exchange) => void;
type SpanSink = (spans: Span[], exchange: Exchange, trace: TraceContext) => boolean;

function accessLogs(settings: Settings, services: TelemetryServices): AccessLog[] {
  const logs = settings.accessLog.map((log): AccessLog => {
    const format = lineFormat(log, services.redactor);
    const output = useOutput(log, services.openDestination, services);
    return (exchange) => output.format(format, exchange);
  });
  const exporter = useLogExporter(settings, services);
  const fieldsOf = allFields(services.redactor);
  return exporter ? [...logs, (exchange) => exporter.access(exchange, fieldsOf(exchange))] : logs;
}

function spanSinks(settings: Settings, services: TelemetryServices, metrics: RequestMetrics): SpanSink[] {
  const sinks: SpanSink[] = [];
  if (settings.exporters.traces) {
    const { FinishedSpan, useSpanQueue } = spanExportModule();
    const enqueue = useSpanQueue(settings.exporters.traces, services);
    const resource = otelResource(settings.resource);
    sinks.push((spans, exchange, trace) => {
      const finished = spans.map((span) => {
        const histogram =
          span.spanId === exchange.spanId
            ? metrics.latency(exchange)
            : span.attempt && exchange.attempts.includes(span.attempt)
              ? metrics.attemptLatency(span.attempt)
              : undefined;
        return new FinishedSpan(span, exchange, trace, resource, histogram);
      });
      return enqueue(finished);
    });
  }
  if (settings.spansToConsole) {
    // The SDK's console exporter writes to stdout, where it would break up the access log.
    const output = useOutput(STDERR, services.openDestination, services);
    sinks.push((spans, exchange, { traceId }) => {
      for (const span of spans)
        output.write(`${escapeControls(JSON.stringify({ traceId, ...spanView(span, exchange) }))}\n`);
      return true;
    });
  }
  return sinks;
}

/** Turns the record of a finished request into metrics, spans, log lines and an explorer entry. */
export class Recorder {
  readonly store: RequestStore | undefined;
  private readonly metrics: RequestMetrics;
  private readonly spans: SpanBuilder;
  private readonly spanSinks: SpanSink[];
  private readonly accessLogs: AccessLog[];
  private readonly describe: Describe;
  private readonly reporter: Report.ReceiverReporter | undefined;

  constructor(
    settings: Settings,
    private readonly services: TelemetryServices,
  ) {
    const requests = settings.admin?.requests;
    this.store =
      requests && services.resources.use(['store', requests], () => new RequestStore(requests, services.worker));
    this.metrics = new RequestMetrics(services.metrics);
    this.spans = new SpanBuilder(services.redactor, settings.attributeLength);
    this.spanSinks = spanSinks(settings, services, this.metrics);
    this.reporter =
      settings.receiver && new (reportModule().ReceiverReporter)(settings, settings.receiver.wait, services);
    this.accessLogs = accessLogs(settings, services);
    this.describe = describer(services.redactor, settings.resource['service.name']);
  }

  begin(exchange: Exchange): void {
    this.metrics.begin(exchange);
    this.reporter?.begin(exchange);
  }

  finish(exchange: Exchange): void {
    this.reporter?.end(exchange);
    this.metrics.finish(exchange);
    if (this.spanSinks.length > 0 || this.reporter) this.exportSpans(exchange);
    if (exchange.route?.accessLog !== false) for (const log of this.accessLogs) log(exchange);
    logRequest(exchange, this.services.ownLog, this.services.redactor);
    this.store?.add(exchange, this.describe);
  }

  /** A sub-request can begin after its request was stored, as a mirror's does when the answer came before the whole body. */
  beginSubRequest({ madeFor }: Exchange): void {
    if (madeFor && madeFor.parent.end !== 0) this.store?.restore(madeFor.parent);
  }

  /** A sub-request that outlasts a request whose spans were exported sends its own after them. */
  finishSubRequest(child: Exchange): void {
    const { parent, kind } = child.madeFor as NonNullable<Exchange['madeFor']>;
    if (kind.countsAsUpstream) this.metrics.countAttempts(child);
    this.exportLate(parent, () => this.spans.subRequest(child));
  }

  /** Exports a span that was added to an annotation after its request had been recorded. */
  exportLateSpan(exchange: Exchange, span: NotedSpan): void {
    this.exportLate(exchange, () => [this.spans.noted(span)]);
  }

  private exportLate(exchange: Exchange, build: () => Span[]): void {
    const { trace, tracing, exported } = exchange;
    if (!trace || !tracing) return;
    const reporter = isRecorded(trace) && this.reporter?.hasEnded(exchange) ? this.reporter : undefined;
    if (!exported && !reporter) return;
    const spans = build();
    if (exported) for (const sink of this.spanSinks) sink(spans, exchange, trace);
    reporter?.report(spans, exchange, trace);
  }

  private exportSpans(exchange: Exchange): void {
    const { trace, tracing } = exchange;
    if (!trace || !tracing || !(isRecorded(trace) || tracing.keeps?.(exchange))) return;
    // The export of a marked request is the receiver's to decide.
    if (trace.marker === undefined) exchange.exported = trace.sampled ? 'sampled' : 'kept';
    const spans = this.spans.build(exchange, tracing.settings.stages);
    if (isRecorded(trace)) this.reporter?.report(spans, exchange, trace, this.metrics.latency(exchange));
    if (!exchange.exported) return;
    let taken = false;
    for (const sink of this.spanSinks) taken = sink(spans, exchange, trace) || taken;
    if (!taken) exchange.exported = undefined;
  }
}
