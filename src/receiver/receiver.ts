import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { ComponentHealth, ServiceMap } from '../api/types.js';
import type { Signal } from '../config/otel-environment.js';
import { SIGNALS } from '../config/schema/telemetry.js';
import { type Family, Metrics } from '../metrics/registry.js';
import type { Log } from '../services/log.js';
import type { ProxyReport } from '../telemetry/receiver-report.js';
import { Redactor } from '../telemetry/redact.js';
import type { Steps } from '../timing/slices.js';
import { decisionKey } from '../trace/undecided.js';
import { BreakDetector } from './breaks/detector.js';
import { Decisions } from './decisions.js';
import { Queries } from './explain/queries.js';
import { Forwarder } from './forwarder.js';
import { Intake } from './listeners/intake.js';
import { Refusal, type Rejection } from './otlp/answers.js';
import { readLogTraceId } from './otlp/heads.js';
import { type IncomingItem, splitRequest } from './otlp/split.js';
import { Replicas, type Topic } from './replicas.js';
import { ServiceGraph } from './service-graph.js';
import type { ReceiverContext, ThreadSettings } from './settings.js';
import { SpanRouter } from './span-router.js';
import { TraceStore } from './store/store.js';

/** How long after a request its services' spans come: the SDKs' five seconds, and one for the way. */
const LATE_SPANS_MS = 6000;

const steadyNow = (): number => performance.timeOrigin + performance.now();

/** Takes the services' telemetry and the proxy's own spans, keeps them for the explorer, and passes them on. */
export class Receiver {
  readonly context: ReceiverContext;
  readonly intake: Intake;
  readonly queries: Queries;
  private readonly forwarders: Record<Signal, Forwarder>;
  private readonly store: TraceStore;
  private readonly decisions: Decisions;
  private readonly graph: ServiceGraph;
  private readonly breaks: BreakDetector;
  private readonly router: SpanRouter;
  private readonly items: Family;
  private replicas: Replicas | undefined;
  private closed = false;

  constructor(settings: ThreadSettings, log: Log, now = steadyNow) {
    const context = { settings, redactor: new Redactor(settings.redact), log, metrics: new Metrics(), now };
    this.context = context;
    const forwarder = new Forwarder('traces', context);
    this.forwarders = {
      traces: forwarder,
      logs: new Forwarder('logs', context),
      metrics: new Forwarder('metrics', context),
    };
    this.graph = new ServiceGraph(context);
    this.breaks = new BreakDetector(context, () => this.replicas);
    this.store = new TraceStore(context, (parent, child, late) => {
      this.graph.addLink(parent, child);
      this.breaks.addLink(parent, child, late);
    });
    this.decisions = new Decisions(context, this.store, forwarder, (key) => this.replicas?.tell('keep', key));
    const { store, decisions, graph, breaks } = this;
    this.router = new SpanRouter(context, { store, decisions, forwarder, graph, breaks });
    this.queries = new Queries(context, store, decisions);
    this.intake = new Intake(
      context,
      (signal, request) => this.accept(signal, request),
      () => breaks.spansLost(),
    );
    const help = 'Spans, log records and metrics that services sent, by whether they were accepted or rejected.';
    this.items = context.metrics.counter({
      name: 'tracegate_receiver_items_total',
      help,
      labels: ['signal', 'result'],
    });
    this.configure(settings);
  }

  /** Takes over a reloaded config. The traces and queues that are held stay. */
  configure(settings: ThreadSettings): void {
    Object.assign(this.context, { settings, redactor: new Redactor(settings.redact) });
    this.decisions.configure();
    for (const signal of SIGNALS) this.forwarders[signal].configure();
    if (!isDeepStrictEqual(settings.redis, this.replicas?.settings)) {
      void this.replicas?.close();
      this.replicas =
        settings.redis && new Replicas(settings.redis, this.context, (topic, entry) => this.hear(topic, entry));
    }
    this.freeMemory();
  }

  /** Takes a service's export request in protobuf: all of it but the items that it rejects, or with a Refusal none. */
  accept(signal: Signal, request: Buffer): Rejection {
    if (this.closed) throw new Refusal('full', 'the receiver is shutting down');
    if (!this.forwarders[signal].hasRoomFor(request.length))
      throw new Refusal('full', 'the collector has not yet taken what came before');
    const now = this.context.now();
    const rejection = { count: 0, message: '' };
    const items = splitRequest(signal, request, this.store.envelopeOf);
    let rejected = 0;
    for (const item of items) {
      const problem = item.problem ?? (signal === 'traces' ? this.router.add(item, now) : this.pass(signal, item, now));
      if (problem === undefined) continue;
      rejected++;
      rejection.count += item.count;
      rejection.message ||= problem;
    }
    this.items.with(signal, 'accepted').add(items.length - rejected);
    this.items.with(signal, 'rejected').add(rejected);
    this.router.link();
    this.freeMemory();
    return rejection;
  }

  report({ spans, notes, running, incomplete }: ProxyReport): void {
    const now = this.context.now();
    if (incomplete) this.breaks.spansLost();
    const request = Buffer.from(spans.buffer, spans.byteOffset, spans.length);
    for (const item of splitRequest('traces', request, this.store.envelopeOf)) this.router.add(item, now, notes);
    for (const entry of running) {
      this.stillRunning(entry);
      this.replicas?.tell('running', entry);
    }
    this.router.link();
    this.freeMemory();
  }

  /** Does what is due. Call it several times a second. */
  tick(): void {
    const now = this.context.now();
    this.decisions.expire(now);
    this.breaks.review(now);
    this.store.evictSettledBefore(now - Math.max(this.context.settings.maxAge, 2 * this.breaks.quietMs));
  }

  /** The thread before this one has crashed, with what it held. */
  resumeAfterCrash(): void {
    this.breaks.spansLost();
  }

  services(): ServiceMap {
    return { ...this.graph.view(), breaks: this.breaks.list() };
  }

  health(): ComponentHealth[] {
    const exporters = SIGNALS.flatMap((signal) => this.forwarders[signal].health());
    return [this.decisions.healthState.report(), ...exporters, ...(this.replicas ? [this.replicas.health()] : [])];
  }

  /** Brings the gauges up to date. */
  *measure(): Steps<void> {
    const gauge = (name: string, help: string, ...labels: string[]): Family =>
      this.context.metrics.reading({ name, help, labels });
    const memory = gauge('tracegate_receiver_memory_bytes', 'What counts against receiver.memory, by its use.', 'use');
    memory.with('waiting').value = this.store.waiting.bytes;
    memory.with('explorer').value = this.store.bytes - this.store.waiting.bytes;
    memory.with('export').value = this.queuedBytes;
    memory.with('reading').value = this.intake.readingBytes;
    const queued = gauge(
      'tracegate_receiver_queued_items',
      'Items that a collector has yet to take from the receiver.',
      'signal',
    );
    for (const signal of SIGNALS) queued.with(signal).value = this.forwarders[signal].count;
    const breaks = gauge(
      'tracegate_trace_breaks',
      'What keeps traces from being whole; 1 while it lasts.',
      'kind',
      'upstream',
      'service',
    );
    for (const { kind, upstream, service } of this.breaks.list())
      breaks.with(kind, upstream ?? '', service ?? '').value = 1;
    yield;
  }

  /** Waits, for no longer than `limitMs`, for the services' spans of the traces that were kept last. */
  async awaitLateSpans(limitMs: number): Promise<void> {
    const due = this.decisions.lastKeptAt + Math.min(LATE_SPANS_MS, this.context.settings.wait);
    const ms = Math.min(due - this.context.now(), limitMs);
    if (ms > 0 && this.forwarders.traces.enabled) await sleep(ms);
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.replicas?.close();
    const undecided = this.decisions.close();
    const [spans = 0, logs = 0, metrics = 0] = await Promise.all(
      SIGNALS.map((signal) => this.forwarders[signal].close()),
    );
    const { log } = this.context;
    if (undecided > 0)
      log.info({ traces: undecided }, 'the receiver stopped with undecided traces, which are not exported');
    if (spans + logs + metrics > 0)
      log.warn({ spans, logs, metrics }, 'the receiver stopped before a collector took all that it held');
  }

  private get queuedBytes(): number {
    return SIGNALS.reduce((sum, signal) => sum + this.forwarders[signal].bytes, 0);
  }

  /** Log records and metrics never wait. */
  private pass(signal: Signal, item: IncomingItem, now: number): undefined {
    this.forwarders[signal].add(item);
    const traceId = signal === 'logs' && this.context.settings.maxAge > 0 ? readLogTraceId(item.fields) : '';
    if (traceId) this.store.addLog(this.store.open(traceId, now), item);
  }

  private freeMemory(): void {
    const { store, breaks, context } = this;
    const room = context.settings.memory - this.queuedBytes - this.intake.readingBytes;
    for (let trace = store.leastNeeded; trace && store.bytes > room; trace = store.leastNeeded) {
      if (context.now() - trace.touchedAt < breaks.quietMs) breaks.spansLost();
      this.decisions.evicting(trace);
      store.evict(trace);
    }
  }

  private stillRunning(entry: string): void {
    const [traceId = '', marker] = entry.split(' ');
    const trace = this.store.open(decisionKey(traceId, marker), this.context.now());
    if (marker && this.decisions.active) this.decisions.mark(trace, marker);
  }

  private hear(topic: Topic, entry: string): void {
    const trace = this.store.find(entry);
    if (topic === 'keep') this.decisions.keptElsewhere(entry);
    else if (topic === 'running') this.stillRunning(entry);
    else if (topic === 'seen' && trace) this.breaks.seenElsewhere(trace);
    else if (topic === 'ask' && (trace?.spans.size || this.breaks.lostLately())) this.replicas?.tell('seen', entry);
    this.freeMemory();
  }
}
