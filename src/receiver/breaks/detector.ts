/**
 * Finds what breaks traces. A trace is judged only after it has been quiet for longer than an SDK holds spans, only if the
 * receiver has lost nothing meanwhile, and only if no other replica has a part of it.
 */
import { LRUCache } from 'lru-cache';
import type { TraceBreak } from '../../api/types.js';
import { KIND_SERVER, type SpanHead } from '../otlp/heads.js';
import type { Replicas } from '../replicas.js';
import { serviceName } from '../service-graph.js';
import type { ReceiverContext } from '../settings.js';
import type { StoredSpan, StoredTrace, Unlinked } from '../store/trace.js';
import { Findings } from './findings.js';
import { gotResponse, orphansOf } from './orphans.js';
import { type Call, callOf, isSameCall, SKEWED_MS } from './restarts.js';

/** SDKs send a batch every five seconds. */
const MIN_QUIET_MS = 7000;
/** How long the other replicas get to answer. */
const ANSWER_MS = 1500;
const RECONNECT_MS = 5000;
/** Past these bounds, only a sample of the traces is checked. */
const MAX_REVIEWS = 2048;
const MAX_PROBES = 256;
const MAX_PROBES_PER_UPSTREAM = 8;
const MAX_ROOTS = 128;
const MAX_ROOT_BYTES = 4096;
const MAX_MATCHES = 4;

/** A server span with no parent. */
interface Root {
  trace: StoredTrace;
  service: string;
  span: Pick<StoredSpan, 'bytes'>;
  head: SpanHead;
  call: Call | undefined;
}

/** An answered attempt at an upstream that is not known to report. */
interface Probe {
  upstream: string;
  call: Call;
  /** The spans with no parent that may have served it. */
  matches: Root[];
}

/** A trace that is to be checked once it is quiet. */
interface Review {
  beganAt: number;
  probes: Probe[];
  /** When the other replicas were asked whether they have spans of it. */
  askedAt: number | undefined;
  /** The proxy gave an attempt up, so the upstream may still be at work on it. */
  abandoned: boolean;
}

export class BreakDetector {
  private readonly findings = new Findings();
  private readonly reviews = new Map<StoredTrace, Review>();
  private readonly probes = new Set<Probe>();
  private readonly probeCounts = new Map<string, number>();
  /** The latest roots, since a service may report before the proxy does. */
  private readonly roots: Root[] = [];
  /** Services that have lately continued the proxy's trace. */
  private readonly continuing = new LRUCache<string, number>({ max: 200 });
  /** The spans that were counted as orphans. If the parent of one does come, its service is cleared. */
  private readonly orphanSpans = new WeakSet<StoredSpan>();
  private lostAt = Number.NEGATIVE_INFINITY;
  /** When Redis was last away. */
  private cutOffAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly context: ReceiverContext,
    private readonly replicas: () => Replicas | undefined,
  ) {}

  get quietMs(): number {
    return Math.max(this.context.settings.wait, MIN_QUIET_MS);
  }

  /** Spans were refused or lost here, so a gap in the traces of this time says nothing of the services. */
  spansLost(): void {
    this.lostAt = this.context.now();
  }

  lostLately(): boolean {
    return this.context.now() - this.lostAt < 2 * this.quietMs + ANSWER_MS;
  }

  addProxySpan(trace: StoredTrace, span: StoredSpan, head: SpanHead, answered: boolean): void {
    const { upstream } = span;
    const now = trace.touchedAt;
    const probing = answered && upstream !== undefined && this.mayProbe(upstream, now);
    let review = this.reviews.get(trace);
    if (!review && (probing || this.reviews.size < MAX_REVIEWS)) {
      review = { beganAt: now, probes: [], askedAt: undefined, abandoned: false };
      this.reviews.set(trace, review);
    }
    if (review && upstream !== undefined && !answered) review.abandoned ||= !gotResponse(span);
    if (!probing) return;
    const probe: Probe = { upstream, call: callOf(span, head), matches: [] };
    for (const root of this.roots) this.match(probe, root);
    review?.probes.push(probe);
    this.probes.add(probe);
    this.probeCounts.set(upstream, (this.probeCounts.get(upstream) ?? 0) + 1);
  }

  addServiceSpan(trace: StoredTrace, span: StoredSpan, head: SpanHead): void {
    if (head.parentId || head.kind !== KIND_SERVER || span.bytes.length > MAX_ROOT_BYTES) return;
    const root: Root = { trace, service: this.nameOf(span), span: { bytes: span.bytes }, head, call: undefined };
    for (const probe of this.probes) this.match(probe, root);
    if (this.roots.push(root) > MAX_ROOTS) this.roots.shift();
  }

  addLink(parent: StoredSpan, { span }: Unlinked, late: boolean): void {
    parent.hasChild = true;
    if (late && this.orphanSpans.has(span)) this.findings.orphaned.clear(this.nameOf(span), this.context.now());
    if (parent.upstream === undefined) return;
    const now = this.context.now();
    this.findings.upstreams.clear(parent.upstream, now, this.nameOf(span));
    this.continuing.set(this.nameOf(span), now);
  }

  /** Another replica has spans of the trace. Its upstreams count as reporting, also after that replica has gone. */
  seenElsewhere(trace: StoredTrace): void {
    for (const { upstream } of this.reviews.get(trace)?.probes ?? [])
      this.findings.upstreams.clear(upstream, this.context.now());
    this.endReview(trace);
  }

  review(now: number): void {
    const replicas = this.replicas();
    if (replicas && !replicas.connected) this.cutOffAt = now;
    // When Redis is back, the other replicas need a moment to connect too.
    const canAsk = now - this.cutOffAt > RECONNECT_MS;
    for (const [trace, review] of this.reviews) {
      const unfit = trace.evicted || trace.omittedSpans > 0 || review.beganAt - this.lostAt < this.quietMs;
      if (unfit) this.endReview(trace);
      else if (!canAsk) review.askedAt = undefined;
      else if (now - trace.touchedAt >= this.quietMs) this.judge(trace, review, now, replicas);
    }
  }

  list(): TraceBreak[] {
    return this.findings.list(this.context.now());
  }

  private readonly nameOf = (span: StoredSpan): string => serviceName(span.resource, this.context);

  private mayProbe(upstream: string, now: number): boolean {
    if (this.probes.size >= MAX_PROBES || (this.probeCounts.get(upstream) ?? 0) >= MAX_PROBES_PER_UPSTREAM)
      return false;
    return !this.findings.upstreams.isTrusted(upstream, now);
  }

  private match(probe: Probe, root: Root): void {
    const { start } = root.head;
    if (
      probe.matches.length >= MAX_MATCHES ||
      start < probe.call.start - SKEWED_MS ||
      start > probe.call.end + SKEWED_MS
    )
      return;
    root.call ??= callOf(root.span, root.head);
    if (isSameCall(probe.call, root.call)) probe.matches.push(root);
  }

  private judge(trace: StoredTrace, review: Review, now: number, replicas: Replicas | undefined): void {
    const { upstreams, orphaned } = this.findings;
    if (review.askedAt !== undefined && now - review.askedAt < ANSWER_MS) return;
    const orphans = review.abandoned ? [] : orphansOf(trace, this.nameOf);
    const unreported = review.probes.filter(({ upstream }) => !upstreams.isTrusted(upstream, now));
    if (replicas && review.askedAt === undefined && orphans.length + unreported.length > 0) {
      review.askedAt = now;
      return replicas.tell('ask', trace.key);
    }
    const evidence = { at: now, traceId: trace.traceId };
    if (orphans.length > 0) {
      // The upstream may have reported under a hop that did not, such as a sidecar, so it is not called silent.
      const attempts = [...trace.spans.values()].filter((span) => span.upstream !== undefined);
      for (const { span } of orphans) this.orphanSpans.add(span);
      for (const service of new Set(orphans.map(({ span }) => this.nameOf(span))))
        orphaned.add(service, { ...evidence, other: attempts.at(-1)?.upstream });
    } else {
      for (const probe of unreported) upstreams.add(probe.upstream, { ...evidence, other: this.restarter(probe) });
    }
    this.endReview(trace);
  }

  /**
   * The service that answered the attempt under a trace of its own. One that calls the proxy, or continues its traces
   * elsewhere, has root spans for good reason and is passed over.
   */
  private restarter({ matches, call }: Probe): string | undefined {
    const since = this.context.now() - 4 * this.quietMs;
    const suspects = matches.filter(
      ({ trace, service }) => !trace.passedProxy && (this.continuing.get(service) ?? 0) < since,
    );
    return (suspects.find((root) => root.call?.port === call.port) ?? suspects[0])?.service;
  }

  private endReview(trace: StoredTrace): void {
    for (const probe of this.reviews.get(trace)?.probes ?? []) {
      const left = (this.probeCounts.get(probe.upstream) ?? 1) - 1;
      if (left > 0) this.probeCounts.set(probe.upstream, left);
      else this.probeCounts.delete(probe.upstream);
      this.probes.delete(probe);
    }
    this.reviews.delete(trace);
  }
}
