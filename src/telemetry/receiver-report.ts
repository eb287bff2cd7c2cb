/** The proxy's own spans on their way to the receiver. They go in batches, so there is no message per request. */
import type { Resource as OtelResource } from '@opentelemetry/resources';
import type { Settings } from '../config/settings.js';
import { ShortLivedSet } from '../memory/short-lived-set.js';
import type { Exemplar, LabelValue, Series } from '../metrics/registry.js';
import type { Exchange } from '../request/exchange.js';
import type { Services } from '../services/index.js';
import type { Resource } from '../services/resources.js';
import { now, within } from '../timing/clock.js';
import { asSent, isRecorded, type TraceContext } from '../trace/tracer.js';
import { type Drops, dropCounters } from './drops.js';
import { otelResource } from './export/origin.js';
import { type EncodedSpan, encodeSpan, encodeTraceRequest } from './export/trace-request.js';
import { FinishedSpan } from './export/traces.js';
import type { Span } from './spans.js';

/** What the proxy knows of one of its spans beyond what the span says. */
export interface SpanNote {
  /** On a request's span, why its trace should be kept. */
  verdict?: 'failed' | 'slow';
  /** The explorer keeps the request with the failed ones. */
  notable?: boolean;
  /** The exemplar to set once a collector has the span. */
  latency?: { labels: readonly LabelValue[]; exemplar: Exemplar };
  /** On an attempt, where it went. */
  upstream?: string;
  /** The upstream's own code has handled the attempt, so an SDK there would have made a span. */
  answered?: boolean;
}

export interface ProxyReport {
  /** An `ExportTraceServiceRequest`. The proxy has exported those spans itself that have no marker. */
  spans: Uint8Array;
  /** By span id. */
  notes: Map<string, SpanNote>;
  /** The recorded requests that have been under way for a while: each a trace id, a space and its marker, if any. */
  running: string[];
  /** Spans were dropped since the last report. */
  incomplete: boolean;
}

/** Resolves when the receiver has taken the report. */
export type SendReport = (report: ProxyReport) => Promise<void>;

const BATCH_MS = 25;
const BATCH_BYTES = 256 * 1024;
/**
 * The bound on spans that are queued or being sent. The spans of a request that is to be kept may fill twice as much.
 */
const MAX_BYTES = 8 * 1024 * 1024;
const CLOSE_MS = 2000;
const MAX_RUNNING_MS = 1000;

/** One process's batches. It never makes a request wait: what does not fit is dropped and counted. */
class ReportQueue implements Resource {
  readonly running = new ShortLivedSet<Exchange>();
  private spans: EncodedSpan[] = [];
  private notes = new Map<string, SpanNote>();
  private batchBytes = 0;
  private bytes = 0;
  private incomplete = false;
  private timer: NodeJS.Timeout | undefined;
  private readonly runningTimer: NodeJS.Timeout;
  private lastSent: Promise<void> = Promise.resolve();
  private readonly drops: Drops;

  constructor(
    wait: number,
    private readonly send: SendReport,
    { metrics }: Services,
  ) {
    this.drops = dropCounters(metrics, 'traces', 'receiver');
    const every = Math.max(Math.min(wait / 4, MAX_RUNNING_MS), BATCH_MS);
    this.runningTimer = setInterval(() => this.flush(this.runningSince(now() - every)), every).unref();
  }

  add(spans: FinishedSpan[], notes: [string, SpanNote][], important: boolean): void {
    if (this.bytes > (important ? 2 * MAX_BYTES : MAX_BYTES)) return this.lose(this.drops.queueFull, spans.length);
    for (const span of spans) {
      const bytes = encodeSpan(span);
      this.spans.push({ resource: span.resource, instrumentationScope: span.instrumentationScope, bytes });
      this.batchBytes += bytes.length;
      this.bytes += bytes.length;
    }
    for (const [spanId, note] of notes) this.notes.set(spanId, note);
    if (this.batchBytes >= BATCH_BYTES) this.flush();
    else this.timer ??= setTimeout(() => this.flush(), BATCH_MS).unref();
  }

  async close(): Promise<void> {
    clearInterval(this.runningTimer);
    this.flush();
    await within(CLOSE_MS, this.lastSent);
  }

  private runningSince(time: number): string[] {
    const entries: string[] = [];
    // The requests are in the order in which they started.
    for (const { start, trace, tracing } of this.bytes > MAX_BYTES ? [] : this.running) {
      if (start > time) break;
      if (tracing && trace && isRecorded(trace)) entries.push(`${trace.traceId} ${trace.marker ?? ''}`);
    }
    return entries;
  }

  private lose(counter: Series, count: number): void {
    counter.add(count);
    this.incomplete = true;
  }

  private flush(running: string[] = []): void {
    const { spans, notes, incomplete } = this;
    if (spans.length + running.length === 0) return;
    const bytes = this.batchBytes + running.length * 64;
    this.bytes += bytes - this.batchBytes;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.spans = [];
    this.notes = new Map();
    this.batchBytes = 0;
    this.incomplete = false;
    this.lastSent = this.send({ spans: encodeTraceRequest(spans), notes, running, incomplete })
      .catch(() => this.lose(this.drops.failed, spans.length))
      .then(() => {
        this.bytes -= bytes;
      });
  }
}

function keepReasonOf({ tracing, trace, failed, start, end }: Exchange): SpanNote['verdict'] {
  const keep = tracing?.settings.keep;
  if (!keep || trace?.marker === undefined) return undefined;
  if (keep.errors && failed) return 'failed';
  return keep.slowerThan !== undefined && end - start > keep.slowerThan ? 'slow' : undefined;
}

/** Tells the receiver of the requests that the backends record, under one config. */
export class ReceiverReporter {
  private readonly queue: ReportQueue;
  private readonly resource: OtelResource;
  private readonly slowAfter: number;

  constructor(settings: Settings, wait: number, services: Services & { sendReport: SendReport }) {
    this.queue = services.resources.use(
      ['receiver reports', wait],
      () => new ReportQueue(wait, services.sendReport, services),
    );
    this.resource = otelResource(settings.resource);
    this.slowAfter = settings.admin?.requests?.slowerThan ?? Number.POSITIVE_INFINITY;
  }

  begin(exchange: Exchange): void {
    this.queue.running.add(exchange);
  }

  end(exchange: Exchange): void {
    this.queue.running.delete(exchange);
  }

  hasEnded(exchange: Exchange): boolean {
    return !this.queue.running.has(exchange);
  }

  /** `latency` is the histogram that the request's duration went into. It is left out for spans that end after their request. */
  report(spans: Span[], exchange: Exchange, trace: TraceContext, latency?: Series): void {
    // A sampled request can carry a marker from before `whole` was turned off, which would get its spans exported twice.
    const sent = trace.marker === undefined ? { ...trace, extras: undefined } : asSent(trace);
    const verdict = keepReasonOf(exchange);
    const notes: [string, SpanNote][] = [];
    const finished = spans.map((span) => {
      const { spanId, attempt } = span;
      const isRequest = spanId === exchange.spanId;
      // A collector sees the span only if its trace is kept.
      if (isRequest && trace.marker !== undefined) span.attributes['tracegate.kept'] = true;
      const done = new FinishedSpan(span, exchange, sent, this.resource, undefined);
      if (isRequest) {
        const notable = exchange.failed || exchange.end - exchange.start > this.slowAfter;
        if (verdict || notable)
          notes.push([
            spanId,
            { verdict, notable, latency: verdict && latency && { labels: latency.labels, exemplar: done.exemplar } },
          ]);
      } else if (attempt && exchange.attempts.includes(attempt)) {
        // An error may be the answer of a server's parser or of a gateway, and SDKs make no span for an upgrade.
        const answered = attempt.status >= 200 && attempt.status < 400 && !attempt.error;
        notes.push([spanId, { upstream: attempt.endpoint.name, answered }]);
      }
      return done;
    });
    this.queue.add(finished, notes, verdict !== undefined);
  }
}
