/** The receiver's part of the admin API's answers. */
import type { RequestDetail, TraceView } from '../../api/types.js';
import { decisionKey } from '../../trace/undecided.js';
import { type Decisions, UNDECIDED } from '../decisions.js';
import type { ReceiverContext } from '../settings.js';
import type { TraceStore } from '../store/store.js';
import type { StoredTrace } from '../store/trace.js';
import { causeOf } from './cause.js';
import { addSkewAndCriticalPath } from './span-tree.js';
import { TraceReader } from './trace-view.js';

/** The proxy's spans may take this long to reach the receiver. */
const REPORT_MS = 2000;

export class Queries {
  constructor(
    private readonly context: ReceiverContext,
    private readonly store: TraceStore,
    private readonly decisions: Decisions,
  ) {}

  /** Gives a `TraceView` as JSON, so that the thread that serves requests does not have to write it. */
  trace(traceId: string, details: RequestDetail[]): Uint8Array | undefined {
    const reader = new TraceReader(this.partsOf(traceId, details), this.context);
    const own = details.flatMap((detail) => detail.spans);
    const spans = [...own, ...reader.spans(own)];
    addSkewAndCriticalPath(spans);
    const view: TraceView = { traceId, spans, requests: details.map(({ request }) => request), ...reader.rest() };
    return spans.length + view.logs.length > 0 ? new TextEncoder().encode(`${JSON.stringify(view)}\n`) : undefined;
  }

  /** Adds the request's cause, and what became of its trace. */
  request(detail: RequestDetail, slowerThan: number): RequestDetail {
    const { trace, spans } = detail;
    const traceId = detail.request.trace_id ?? '';
    if (trace?.whole) {
      const decision = this.decisions.describe(decisionKey(traceId, trace.whole.marker));
      const endedAt = (spans[0]?.start ?? 0) + (spans[0]?.durationMs ?? 0);
      const unreported = decision.state === 'unknown' && Date.now() - endedAt < REPORT_MS;
      trace.whole = { ...trace.whole, ...(unreported ? UNDECIDED : decision) };
      if (trace.whole.state === 'kept' && this.context.settings.exporters.traces) trace.exported = 'kept';
    }
    const others = new TraceReader(this.partsOf(traceId, [detail]), this.context).spans(spans);
    return { ...detail, cause: causeOf(detail, others, slowerThan) };
  }

  haveErrorSpans(keys: string[]): boolean[] {
    return keys.map((key) => Boolean(this.store.find(key)?.failedAt));
  }

  private partsOf(traceId: string, details: RequestDetail[]): StoredTrace[] {
    const keys = new Set([traceId, ...details.map(({ trace }) => decisionKey(traceId, trace?.whole?.marker))]);
    return [...keys].flatMap((key) => this.store.find(key) ?? []);
  }
}
