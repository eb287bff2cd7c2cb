/** The way of a span through the receiver: into the store, and then to the collector at once, later or never. */
import type { Family } from '../metrics/registry.js';
import { type Drops, dropCounters } from '../telemetry/drops.js';
import { requestDuration } from '../telemetry/metrics/requests.js';
import type { SpanNote } from '../telemetry/receiver-report.js';
import { decisionKey, isMirrored } from '../trace/undecided.js';
import type { BreakDetector } from './breaks/detector.js';
import type { Decisions } from './decisions.js';
import type { Forwarder } from './forwarder.js';
import { readSpanHead, type SpanHead } from './otlp/heads.js';
import type { IncomingItem } from './otlp/split.js';
import type { ServiceGraph } from './service-graph.js';
import type { ReceiverContext } from './settings.js';
import type { TraceStore } from './store/store.js';
import type { StoredSpan, StoredTrace } from './store/trace.js';

const NO_NOTE: SpanNote = {};

interface Parts {
  store: TraceStore;
  decisions: Decisions;
  forwarder: Forwarder;
  graph: ServiceGraph;
  breaks: BreakDetector;
}

export class SpanRouter {
  /** The traces that have got spans since the last `link`. */
  private readonly touched = new Set<StoredTrace>();
  private readonly drops: Drops;
  private readonly durations: Family;

  constructor(
    context: ReceiverContext,
    private readonly parts: Parts,
  ) {
    this.drops = dropCounters(context.metrics, 'traces', 'receiver');
    this.durations = requestDuration(context.metrics);
  }

  /** `notes` is given for the proxy's own spans. Returns why the span is rejected, if it is. */
  add(item: IncomingItem, now: number, notes?: ReadonlyMap<string, SpanNote>): string | undefined {
    const { store, decisions, forwarder, graph, breaks } = this.parts;
    const head = readSpanHead(item.fields);
    if (!head.traceId || !head.spanId) return 'a span needs a traceId and a spanId that are not zero';
    const note = notes && (notes.get(head.spanId) ?? NO_NOTE);
    const marker = decisions.active ? head.marker : undefined;
    const trace = store.open(decisionKey(head.traceId, marker), now);
    // An SDK sends a batch again when it has missed the answer.
    if (store.has(trace, head.spanId, item.bytes)) return undefined;
    if (marker) decisions.mark(trace, marker);
    // The proxy exports the spans of a sampled request itself. All others are the receiver's to pass on.
    const toForward = !note || marker !== undefined;
    if (!toForward) decisions.requestSampled(trace);
    this.decide(trace, head, note);

    const { resource, scope, bytes } = item;
    const span: StoredSpan = {
      resource,
      scope,
      bytes,
      onExported: note && this.exemplarSetter(note),
      own: note !== undefined,
      upstream: note?.upstream,
      held: toForward && decisions.holds(trace),
      hasChild: false,
    };
    graph.addSpan(span, head, now);
    const stored = store.addSpan(trace, span, head);
    this.touched.add(trace);
    if (note) breaks.addProxySpan(trace, span, head, note.answered === true);
    else breaks.addServiceSpan(trace, span, head);
    if (trace.list !== store.waiting) store.settle(trace);

    if (span.held) {
      if (stored) return undefined;
      if (note) this.drops.queueFull.add();
      return 'the trace is undecided, and too large to be held';
    }
    if (toForward && note) forwarder.addIfRoom(span);
    else if (toForward) forwarder.add(span);
    return undefined;
  }

  /** Call it after the last span of a request. */
  link(): void {
    for (const trace of this.touched) this.parts.store.link(trace);
    this.touched.clear();
  }

  private decide(trace: StoredTrace, head: SpanHead, note: SpanNote | undefined): void {
    const { decisions } = this.parts;
    trace.passedProxy ||= note !== undefined;
    if (isMirrored(head.marker)) return;
    trace.notable ||= note ? note.notable === true : head.failed;
    if (note?.verdict) decisions.keepWithinBudget(trace, note.verdict, head.end);
    else if (!note && head.failed) decisions.spanFailed(trace, head.end);
  }

  /** The series has no counts here, so merging it with the worker's adds only the exemplar. */
  private exemplarSetter({ latency }: SpanNote): (() => void) | undefined {
    return latency && (() => this.durations.with(...latency.labels).setExemplar(latency.exemplar));
  }
}
