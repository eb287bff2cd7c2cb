/** `trace.keep.whole`: which of the traces that the backends record for the proxy's sake go to the collector. */
import { LRUCache } from 'lru-cache';
import type { WholeTraceDecision } from '../api/types.js';
import type { Family } from '../metrics/registry.js';
import { HealthState } from '../services/health.js';
import { ruleOfMarker } from '../trace/undecided.js';
import type { Forwarder } from './forwarder.js';
import { KeepBudget } from './keep-budget.js';
import type { ReceiverContext } from './settings.js';
import type { TraceStore } from './store/store.js';
import type { Ground, StoredTrace } from './store/trace.js';

/** Late spans follow this many of the latest kept traces, also after the store has let them go. */
const MAX_KEPT = 20_000;
/** Twice the delay of an SDK's batches. */
const MIN_HORIZON_MS = 10_000;

const REASONS: Readonly<Record<Ground, string>> = {
  failed: 'The whole trace is kept, because a request of it failed.',
  slow: 'The whole trace is kept, because a request of it was slow.',
  error_span: "The whole trace is kept, because a service's span failed.",
  sampled: 'The whole trace is kept, because another request of it is sampled.',
  replica: 'The whole trace is kept, because another replica decided so.',
};

const OTHER_REASONS = {
  undecided: 'The backends record it. Its spans are held in case one of them shows a failure.',
  dropped: 'The backends recorded it. It neither failed nor was slow, so it is not exported.',
  capped: 'It would be kept, but trace.keep.perSecond was used up.',
  unknown: 'The backends recorded it. The receiver does not remember keeping it.',
};

export const UNDECIDED = { state: 'undecided', reason: OTHER_REASONS.undecided } as const;

export class Decisions {
  readonly healthState: HealthState;
  /** When this instance last decided to keep a trace. */
  lastKeptAt = Number.NEGATIVE_INFINITY;
  /** One for each `trace.keep` with `whole`, in the order that markers count them. */
  private rules: { errors: boolean; budget: KeepBudget }[] = [];
  private readonly kept = new LRUCache<string, Ground>({ max: MAX_KEPT });
  private readonly counts: Family;
  private lastEvictedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly context: ReceiverContext,
    private readonly store: TraceStore,
    private readonly forwarder: Forwarder,
    /** Tells the other replicas of a trace that is kept. */
    private readonly announce: (key: string) => void,
  ) {
    this.healthState = new HealthState('receiver', 'memory', context.log);
    const help = 'Traces that were recorded for trace.keep.whole, by what became of them.';
    this.counts = context.metrics.counter({ name: 'tracegate_receiver_traces_total', help, labels: ['decision'] });
    for (const decision of [...Object.keys(REASONS), 'capped', 'dropped', 'evicted', 'shutdown'])
      this.counts.with(decision);
  }

  /** False where `whole` has never been set. Marked spans are then another proxy's to decide on, and go through. */
  get active(): boolean {
    return this.rules.length > 0;
  }

  configure(): void {
    const { rules } = this.context.settings;
    // Services still send marked spans for some seconds after a reload has turned `whole` off.
    if (rules.length === 0) return;
    this.rules = rules.map(({ errors, perSecond }, index) => {
      const budget = this.rules[index]?.budget;
      return { errors, budget: budget?.perSecond === perSecond ? budget : new KeepBudget(perSecond) };
    });
  }

  /** Notes that a span or a running request has the marker. */
  mark(trace: StoredTrace, marker: string): void {
    if (trace.state !== undefined && trace.state !== 'dropped') return;
    trace.state = 'undecided';
    trace.rule = ruleOfMarker(marker);
    this.store.waiting.append(trace);
    const earlier = this.kept.get(trace.key);
    if (earlier) this.release(trace, earlier);
    else if (trace.sampled) this.keep(trace, 'sampled');
    else if (trace.failedAt) this.spanFailed(trace, trace.failedAt);
  }

  /** Whether a span of the trace has to wait. One without the marker does too, since a service may drop `tracestate`. */
  holds({ state }: StoredTrace): boolean {
    return state !== undefined && state !== 'kept';
  }

  spanFailed(trace: StoredTrace, time: number): void {
    trace.failedAt ||= time || 1;
    if (this.ruleOf(trace)?.errors) this.keepWithinBudget(trace, 'error_span', time);
  }

  requestSampled(trace: StoredTrace): void {
    trace.sampled = true;
    if (this.holds(trace)) this.keep(trace, 'sampled');
  }

  keepWithinBudget(trace: StoredTrace, ground: Ground, time: number): void {
    if (trace.state !== 'undecided' && trace.state !== 'dropped') return;
    const horizon = Math.max(this.context.settings.wait, MIN_HORIZON_MS);
    if (this.ruleOf(trace)?.budget.spend(time, Date.now(), horizon)) return this.keep(trace, ground);
    // It stays in the waiting list, since another replica may yet keep it.
    trace.state = 'capped';
    this.counts.with('capped').add();
  }

  keptElsewhere(key: string): void {
    if (this.kept.has(key)) return;
    this.kept.set(key, 'replica');
    this.counts.with('replica').add();
    const trace = this.store.find(key);
    if (trace && this.holds(trace)) this.release(this.store.open(key, this.context.now()), 'replica');
  }

  /** Ends the wait of the traces that have been quiet for long enough. What the explorer still has of them can yet be kept. */
  expire(now: number): void {
    const { waiting } = this.store;
    const { wait } = this.context.settings;
    while (waiting.first && now - waiting.first.touchedAt >= wait) this.endWait(waiting.first, 'dropped');
    if (now - this.lastEvictedAt > wait) this.healthState.recover();
  }

  /** The store is about to give the trace up for want of memory. */
  evicting(trace: StoredTrace): void {
    if (trace.state !== 'undecided') return;
    this.counts.with('evicted').add();
    this.lastEvictedAt = this.context.now();
    const detail =
      'undecided traces are dropped before receiver.wait is over; raise receiver.memory or lower receiver.wait';
    this.healthState.fail(detail, 'degraded');
  }

  /** Returns how many traces were still undecided. */
  close(): number {
    const { waiting } = this.store;
    while (waiting.first) this.endWait(waiting.first, 'shutdown');
    return this.counts.with('shutdown').value;
  }

  describe(key: string): Omit<WholeTraceDecision, 'marker'> {
    const trace = this.store.find(key);
    const ground = trace?.ground ?? this.kept.peek(key);
    if (ground) return { state: 'kept', reason: REASONS[ground] };
    const state = trace?.state === undefined || trace.state === 'kept' ? 'unknown' : trace.state;
    return { state, reason: OTHER_REASONS[state] };
  }

  /** A number that the config does not have comes from before a reload, or from a replica with another config. */
  private ruleOf({ rule }: StoredTrace): (typeof this.rules)[number] | undefined {
    return this.rules[rule] ?? this.rules[0];
  }

  private endWait(trace: StoredTrace, decision: 'dropped' | 'shutdown'): void {
    if (trace.state === 'undecided') {
      trace.state = 'dropped';
      this.counts.with(decision).add();
    }
    this.store.settle(trace);
  }

  private keep(trace: StoredTrace, ground: Ground): void {
    this.kept.set(trace.key, ground);
    this.counts.with(ground).add();
    this.lastKeptAt = this.context.now();
    this.announce(trace.key);
    this.release(trace, ground);
  }

  private release(trace: StoredTrace, ground: Ground): void {
    trace.state = 'kept';
    trace.ground = ground;
    trace.notable ||= ground !== 'sampled';
    // While it waits, a span that an SDK sends again is sure to be recognised.
    this.store.waiting.append(trace);
    for (const span of trace.spans.values()) {
      if (span.held) this.forwarder.addIfRoom(span);
      span.held = false;
    }
  }
}
