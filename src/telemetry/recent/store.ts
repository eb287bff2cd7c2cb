import type { RequestDetail } from '../../api/types.js';
import type { AdminSettings } from '../../config/schema/index.js';
import type { Exchange } from '../../request/exchange.js';
import type { Resource } from '../../services/resources.js';
import type { Describe } from './describe.js';
import { isPackable, PackedRecord } from './packed-record.js';
import { type RecordPage, RecordPages } from './record-pages.js';

export interface RequestQuery {
  limit: number;
  /** Only requests whose id sorts before this one. */
  before?: string;
  id?: string;
  route?: string;
  upstream?: string;
  status?: { min: number; max: number };
  errors?: boolean;
  minDurationMs?: number;
  /** Only requests that ended at or after this time, in milliseconds since 1970. */
  sinceMs?: number;
  /** Only requests that ended before this time. */
  untilMs?: number;
  traceId?: string;
  requestId?: string;
  /** A trace id, a request id or part of a path. */
  text?: string;
}

/** Under load most entries are pushed out before anybody looks, so they are described only after this long. */
const DESCRIBE_AFTER_MS = 5000;
/** An entry is described at once if its record would take more memory than its description. */
const DESCRIBE_ABOVE_BYTES = 16 * 1024;

/** An id that sorts by time across workers: microseconds since 1970, then the worker. */
export function requestKey(microseconds: number, worker: number): string {
  return `${microseconds.toString(36).padStart(11, '0')}-${worker.toString(36)}`;
}

const endInMicroseconds = ({ time, start, end }: Exchange): number => Math.round((time + (end - start)) * 1000);

/** One stored request: its record at first, and later only the redacted description of it. */
class StoredRequest {
  private detail: RequestDetail | undefined;

  constructor(
    public endedAt: number,
    private readonly worker: number,
    private record: Exchange | PackedRecord | undefined,
    private describe: Describe | undefined,
  ) {}

  get id(): string {
    return requestKey(this.endedAt, this.worker);
  }

  /** Makes it the entry of another request, if its record is one that can be packed again. */
  reuseFor(endedAt: number, exchange: Exchange, page: RecordPage, describe: Describe): this | undefined {
    if (!(this.record instanceof PackedRecord)) return undefined;
    this.record.pack(exchange, page);
    this.endedAt = endedAt;
    this.describe = describe;
    return this;
  }

  /** Swaps a packed copy of this record for the record itself. Returns whether it held one. */
  restore(exchange: Exchange): boolean {
    if (!(this.record instanceof PackedRecord && this.record.isCopyOf(exchange))) return false;
    this.record = exchange;
    return true;
  }

  /** Swaps the record for its redacted, bounded description. */
  toDetail(): RequestDetail {
    const { record } = this;
    if (record) this.detail = this.describe?.(record instanceof PackedRecord ? record.unpack() : record, this.id);
    this.record = this.describe = undefined;
    return this.detail as RequestDetail;
  }

  /** Rules out what can be ruled out without describing the entry. */
  mayMatch({ id, traceId, requestId, text, route, errors, status, minDurationMs = 0 }: RequestQuery): boolean {
    if (id !== undefined) return id === this.id;
    const exchange = this.record instanceof PackedRecord ? this.record.searchable : this.record;
    if (!exchange) return true;
    if (traceId !== undefined && traceId !== exchange.trace?.traceId) return false;
    if (requestId !== undefined && requestId !== exchange.requestId) return false;
    if (route !== undefined && route !== exchange.routeName) return false;
    if (errors !== undefined && errors !== exchange.failed) return false;
    if (status && (exchange.status < status.min || exchange.status > status.max)) return false;
    if (exchange.end - exchange.start < minDurationMs) return false;
    return text === undefined || found(text, exchange.requestId, exchange.trace?.traceId, exchange.target);
  }
}

function found(text: string, requestId: string, traceId: string | undefined, target: string | undefined): boolean {
  const lower = text.toLowerCase();
  return text === requestId || lower === traceId || (target?.toLowerCase().includes(lower) ?? false);
}

function matches({ request, spans }: RequestDetail, query: RequestQuery): boolean {
  const { traceId, requestId, text, route, upstream, errors, status, minDurationMs = 0 } = query;
  return (
    (traceId === undefined || traceId === request.trace_id) &&
    (requestId === undefined || requestId === request.request_id) &&
    (route === undefined || route === (request.route ?? '')) &&
    (upstream === undefined || upstream === request.upstream) &&
    (errors === undefined || errors === request.failed) &&
    (!status || (request.status >= status.min && request.status <= status.max)) &&
    (spans[0]?.durationMs ?? 0) >= minDurationMs &&
    (text === undefined || found(text, request.request_id, request.trace_id, request.path_and_query))
  );
}

/** The latest `size` entries. A new one overwrites the oldest. */
class Ring {
  readonly slots: (StoredRequest | undefined)[] = [];
  private next = 0;

  constructor(private readonly size: number) {}

  /** The entry that the next one overwrites. */
  get oldest(): StoredRequest | undefined {
    return this.slots[this.next];
  }

  *newestFirst(): Generator<StoredRequest> {
    for (let age = 1; age <= this.slots.length; age++) {
      const entry = this.slots.at(this.next - age);
      if (entry) yield entry;
    }
  }

  add(entry: StoredRequest): void {
    this.slots[this.next] = entry;
    this.next = (this.next + 1) % this.size;
  }
}

/** One worker's recent requests. Failed and slow ones have a second ring, which good ones cannot push them out of. */
export class RequestStore implements Resource {
  private readonly recent: Ring;
  private readonly failedOrSlow: Ring;
  /** For the entries of `recent` alone, whose size says how long a packed record must last. */
  private readonly pages: RecordPages;
  private lastEnd = 0;
  private readonly timer = setInterval(() => this.sweep(), DESCRIBE_AFTER_MS).unref();

  constructor(
    private readonly settings: NonNullable<AdminSettings['requests']>,
    private readonly worker: number,
  ) {
    this.recent = new Ring(settings.size);
    this.failedOrSlow = new Ring(settings.size);
    this.pages = new RecordPages(settings.size);
  }

  add(exchange: Exchange, describe: Describe): void {
    const duration = exchange.end - exchange.start;
    // Strictly increasing, so that a cursor marks one place for good.
    this.lastEnd = Math.max(this.lastEnd + 1, endInMicroseconds(exchange));
    const notable = exchange.failed || duration > this.settings.slowerThan;
    const large = exchange.footprint > DESCRIBE_ABOVE_BYTES;
    if (!large) exchange.dropHeaderLines();
    // An entry that is in both rings outlives its place in the first, so it must not be one that is reused.
    const entry =
      !notable && !large && isPackable(exchange)
        ? this.packedEntry(exchange, describe)
        : new StoredRequest(this.lastEnd, this.worker, exchange, describe);
    this.recent.add(entry);
    if (notable) this.failedOrSlow.add(entry);
    if (large) entry.toDetail();
  }

  /** For a record that changes after its request has ended, which a packed copy would not show. */
  restore(exchange: Exchange): void {
    const endedAt = endInMicroseconds(exchange);
    for (const entry of this.recent.newestFirst()) if (entry.endedAt < endedAt || entry.restore(exchange)) return;
  }

  /** Newest first. */
  find(query: RequestQuery): RequestDetail[] {
    const oldest = Math.max(Date.now() - this.settings.maxAge, query.sinceMs ?? 0) * 1000;
    const entries = [...new Set([...this.recent.slots, ...this.failedOrSlow.slots])].filter(
      (entry) => entry !== undefined,
    );
    const results: RequestDetail[] = [];
    for (const entry of entries.sort((a, b) => b.endedAt - a.endedAt)) {
      if (results.length === query.limit || entry.endedAt < oldest) break;
      if (query.before !== undefined && entry.id >= query.before) continue;
      if (query.untilMs !== undefined && entry.endedAt >= query.untilMs * 1000) continue;
      if (entry.mayMatch(query) && matches(entry.toDetail(), query)) results.push(entry.toDetail());
    }
    return results;
  }

  close(): void {
    clearInterval(this.timer);
  }

  private packedEntry(exchange: Exchange, describe: Describe): StoredRequest {
    const page = this.pages.next();
    return (
      this.recent.oldest?.reuseFor(this.lastEnd, exchange, page, describe) ??
      new StoredRequest(this.lastEnd, this.worker, new PackedRecord(exchange, page), describe)
    );
  }

  private sweep(): void {
    const now = Date.now();
    this.pages.dropStale();
    for (const { slots } of [this.recent, this.failedOrSlow]) {
      for (const [index, entry] of slots.entries()) {
        const age = entry ? now - entry.endedAt / 1000 : 0;
        if (age > this.settings.maxAge) slots[index] = undefined;
        else if (age > DESCRIBE_AFTER_MS) entry?.toDetail();
      }
    }
  }
}
