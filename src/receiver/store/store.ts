import type { SpanHead } from '../otlp/heads.js';
import type { Envelope, Item } from '../otlp/split.js';
import type { ReceiverContext } from '../settings.js';
import { type StoredSpan, StoredTrace, TraceList, type Unlinked } from './trace.js';

/** What V8 takes for each record beyond the bytes that were sent. A test compares the total with the heap. */
const TRACE_BYTES = 480;
const SPAN_BYTES = 176;
const LOG_BYTES = 96;
const UNLINKED_BYTES = 400;
const ENVELOPE_BYTES = 256;

/** The bounds of one trace. */
const MAX_SPANS = 20_000;
const MAX_LOGS = 2000;
const MAX_SHARE = 1 / 4;

/** The spans and log records of recent traces. */
export class TraceStore {
  /** Traces whose spans may still have to be exported. */
  readonly waiting = new TraceList();
  /** The traces that only the explorer needs. `notable` has those that failed or were slow. */
  private readonly ordinary = new TraceList();
  private readonly notable = new TraceList();
  private readonly traces = new Map<string, StoredTrace>();
  private readonly envelopes = new Map<string, Envelope>();
  private envelopeBytes = 0;

  constructor(
    private readonly context: ReceiverContext,
    /** Is told of each span and its parent, as soon as both are here. */
    private readonly onLink: (parent: StoredSpan, child: Unlinked, late: boolean) => void,
  ) {}

  get bytes(): number {
    return this.waiting.bytes + this.ordinary.bytes + this.notable.bytes + this.envelopeBytes;
  }

  readonly envelopeOf = (bytes: string): Envelope =>
    this.envelopes.get(bytes) ?? { bytes, holders: 0, service: undefined };

  find(key: string): StoredTrace | undefined {
    return this.traces.get(key);
  }

  /** Finds or starts a trace, and notes that it is active. */
  open(key: string, now: number): StoredTrace {
    let trace = this.traces.get(key);
    if (!trace) {
      trace = new StoredTrace(key, now);
      trace.bytes = TRACE_BYTES;
      this.traces.set(key, trace);
    }
    trace.touchedAt = now;
    if (trace.list === this.waiting) this.waiting.append(trace);
    else this.settle(trace);
    return trace;
  }

  /** Keeps the trace for the explorer alone. */
  settle(trace: StoredTrace): void {
    (trace.notable ? this.notable : this.ordinary).append(trace);
  }

  /** Whether the very same span is stored: under its id, or under its bytes if a different span has that id. */
  has(trace: StoredTrace, spanId: string, bytes: string): boolean {
    const known = trace.spans.get(spanId);
    return known !== undefined && (known.bytes === bytes || trace.spans.has(bytes));
  }

  /** Returns false if the trace is too large to take it. Call `link` after the last span of a request. */
  addSpan(trace: StoredTrace, span: StoredSpan, head: SpanHead): boolean {
    if (trace.spans.size >= MAX_SPANS || !this.fits(trace, span)) {
      trace.omittedSpans++;
      return false;
    }
    trace.spans.set(trace.spans.has(head.spanId) ? span.bytes : head.spanId, span);
    this.retain(trace, span, SPAN_BYTES);
    if (!head.parentId) return true;
    const parent = trace.spans.get(head.parentId);
    if (parent) this.onLink(parent, { span, head }, false);
    else {
      trace.unlinked ??= [];
      trace.unlinked.push({ span, head });
      this.charge(trace, UNLINKED_BYTES);
    }
    return true;
  }

  /** Finds the parents that came after their children. */
  link(trace: StoredTrace): void {
    const before = trace.unlinked;
    if (!before) return;
    const left = before.filter((child) => {
      const parent = trace.spans.get(child.head.parentId);
      if (parent) this.onLink(parent, child, true);
      return !parent;
    });
    if (left.length === before.length) return;
    trace.unlinked = left.length > 0 ? left : undefined;
    this.charge(trace, (left.length - before.length) * UNLINKED_BYTES);
  }

  addLog(trace: StoredTrace, { resource, scope, bytes }: Item): void {
    const log = { resource, scope, bytes };
    trace.logs ??= [];
    // Log records are only for the explorer, so they leave half of a trace's room to its spans.
    if (trace.logs.length >= MAX_LOGS || !this.fits(trace, log, MAX_SHARE / 2)) trace.omittedLogs++;
    else {
      trace.logs.push(log);
      this.retain(trace, log, LOG_BYTES);
    }
  }

  /** The trace to give up first. Notable and ordinary ones share what the waiting ones leave. */
  get leastNeeded(): StoredTrace | undefined {
    return (this.notable.bytes > this.ordinary.bytes ? this.notable : this.ordinary).first ?? this.waiting.first;
  }

  evictSettledBefore(time: number): void {
    for (const list of [this.ordinary, this.notable])
      while (list.first && list.first.touchedAt < time) this.evict(list.first);
  }

  evict(trace: StoredTrace): void {
    trace.list?.remove(trace);
    this.traces.delete(trace.key);
    for (const item of [...trace.spans.values(), ...(trace.logs ?? [])]) {
      this.release(item.resource);
      this.release(item.scope);
    }
    // The search for broken traces may still refer to it.
    trace.spans.clear();
    trace.logs = trace.unlinked = undefined;
    trace.evicted = true;
  }

  private fits(trace: StoredTrace, item: Item, share = MAX_SHARE): boolean {
    return trace.bytes + item.bytes.length <= this.context.settings.memory * share;
  }

  private charge(trace: StoredTrace, bytes: number): void {
    trace.bytes += bytes;
    (trace.list as TraceList).bytes += bytes;
  }

  private retain(trace: StoredTrace, item: Item, overhead: number): void {
    this.charge(trace, item.bytes.length + overhead);
    this.share(item.resource);
    this.share(item.scope);
  }

  private share(envelope: Envelope): void {
    if (envelope.holders++ > 0) return;
    this.envelopes.set(envelope.bytes, envelope);
    this.envelopeBytes += envelope.bytes.length + ENVELOPE_BYTES;
  }

  private release(envelope: Envelope): void {
    if (--envelope.holders > 0) return;
    if (this.envelopes.get(envelope.bytes) === envelope) this.envelopes.delete(envelope.bytes);
    this.envelopeBytes -= envelope.bytes.length + ENVELOPE_BYTES;
  }
}
