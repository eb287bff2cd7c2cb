import { LRUCache } from 'lru-cache';
import type { TraceBreak } from '../../api/types.js';

/** One odd trace proves nothing. */
const MIN_TRACES = 3;
const MAX_TRACES = 20;
/** How long a broken trace counts, and how long after an unbroken one its upstream or service is not reported. */
const EVIDENCE_MS = 600_000;
const TRUST_MS = 300_000;
const MAX_UPSTREAMS = 1000;
const MAX_SERVICES = 200;

interface Evidence {
  at: number;
  traceId: string;
  /** For an upstream, the service that began a trace of its own. For orphans, the upstream that the request went to. */
  other: string | undefined;
}

/** What is known of one upstream or service. */
interface History {
  /** When a trace last went through it unbroken. */
  clearedAt: number;
  /** For an upstream that has reported, the name of its service. */
  service: string | undefined;
  evidence: Evidence[];
}

/** The recent broken and unbroken traces of each upstream, or of each service. */
class Histories {
  private readonly byName: LRUCache<string, History>;

  constructor(max: number) {
    this.byName = new LRUCache({ max });
  }

  isTrusted(name: string, now: number): boolean {
    return now - (this.byName.get(name)?.clearedAt ?? Number.NEGATIVE_INFINITY) < TRUST_MS;
  }

  clear(name: string, now: number, service?: string): void {
    const history = this.of(name);
    history.clearedAt = now;
    history.service = service;
    history.evidence.length = 0;
  }

  add(name: string, evidence: Evidence): void {
    if (this.isTrusted(name, evidence.at)) return;
    const history = this.of(name);
    history.evidence = [...history.evidence.slice(1 - MAX_TRACES), evidence];
  }

  /** Those with enough recent broken traces to be reported. */
  *broken(now: number): Iterable<[name: string, evidence: Evidence[], service: string | undefined]> {
    for (const [name, { evidence, service }] of this.byName.entries()) {
      const recent = evidence.filter(({ at }) => now - at < EVIDENCE_MS);
      if (recent.length >= MIN_TRACES) yield [name, recent, service];
    }
  }

  private of(name: string): History {
    let history = this.byName.get(name);
    if (!history) {
      history = { clearedAt: Number.NEGATIVE_INFINITY, service: undefined, evidence: [] };
      this.byName.set(name, history);
    }
    return history;
  }
}

const silent = (upstream: string): string =>
  `${upstream} answers sampled requests but reports no span for them. Start it with an OpenTelemetry SDK, with ` +
  "OTEL_EXPORTER_OTLP_ENDPOINT set to the receiver, and check its sampler and its exporter's log. " +
  'If it reports to another replica, set redis.';

const restarts = (upstream: string, service: string): string =>
  `${service} starts a trace of its own for the requests that ${upstream} gets. Add tracecontext to its ` +
  'OTEL_PROPAGATORS or its format to trace.inject, and check that nothing on the way removes the trace headers.';

const orphans = (service: string): string =>
  `Spans of ${service} name parents that never arrive. Either whatever calls it makes spans and does not send them to ` +
  'the receiver, or a span of its own is never ended, or is filtered out or dropped by its SDK.';

export class Findings {
  /** Upstreams that answered and did not continue the trace. */
  readonly upstreams = new Histories(MAX_UPSTREAMS);
  /** Services whose spans had no parent. */
  readonly orphaned = new Histories(MAX_SERVICES);

  list(now: number): TraceBreak[] {
    const breaks: TraceBreak[] = [];
    for (const [upstream, evidence, known] of this.upstreams.broken(now)) {
      const matching = (service: string | undefined): Evidence[] => evidence.filter(({ other }) => other === service);
      // A root span may fall together with a request by chance, but not with most of them.
      const service = evidence.find(
        ({ other }) => other !== undefined && matching(other).length * 2 > evidence.length,
      )?.other;
      const { traceId } = (service === undefined ? evidence : matching(service)).at(-1) as Evidence;
      if (service === undefined)
        breaks.push({ kind: 'silent', upstream, service: known ?? null, detail: silent(upstream), traceId });
      else breaks.push({ kind: 'restarts', upstream, service, detail: restarts(upstream, service), traceId });
    }
    for (const [service, evidence] of this.orphaned.broken(now)) {
      const { traceId, other } = evidence.at(-1) as Evidence;
      breaks.push({ kind: 'orphans', upstream: other ?? null, service, detail: orphans(service), traceId });
    }
    return breaks.sort((a, b) => (a.detail < b.detail ? -1 : 1));
  }
}
