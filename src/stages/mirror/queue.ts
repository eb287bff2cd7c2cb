import type { ComponentHealth } from '../../api/types.js';
import { type UnlistedPool, unlistedPool } from '../../backends/proxy/unlisted.js';
import type { ProxySettings } from '../../config/schema/backends.js';
import type { HeaderList } from '../../http/headers.js';
import type { Reservation } from '../../memory/budget.js';
import type { Family } from '../../metrics/registry.js';
import type { Body, Producer, RequestContext, ResponseSink } from '../../request/backend.js';
import type { ProxyError } from '../../request/errors.js';
import { subRequest } from '../../request/sub-request.js';
import { HealthState } from '../../services/health.js';
import type { Services } from '../../services/index.js';
import type { Resource } from '../../services/resources.js';
import { ignore } from '../../system/errors.js';

/** Up to this much of an answer is read and dropped, to keep its connection. */
const MAX_ANSWER_BYTES = 1024 * 1024;
/** Copies are the first thing to give up, so they may fill only this share of `limits.buffered`. */
const MAX_SHARE = 1 / 2;

export interface Copy {
  headers: HeaderList;
  /** The lower-case names that the mirror's own `headers` set. */
  editedHeaders: readonly string[];
  target: string;
  body: Buffer | undefined;
  /** For the body. The queue releases it. */
  reservation: Reservation;
}

export type DropReason = 'too_large' | 'incomplete' | 'queue_full' | 'unsupported' | 'failed';

export interface QueueSettings {
  origin: string;
  pool: ProxySettings;
  queueSize: number;
  timeout: number;
}

function bodyOf(content: Buffer): Body {
  const { length } = content;
  return { length, replayable: true, open: () => ({ content, length }), collect: async () => content };
}

/** Drops an answer, and then reports whether there was one. */
class DiscardingSink implements ResponseSink {
  producer: Producer | undefined;
  readonly waiting = true;
  readonly hint = ignore;
  readonly open = ignore;
  private bytes = 0;

  constructor(private readonly done: (error?: ProxyError) => void) {}

  send(): void {
    this.done();
  }

  write(chunk: Buffer): boolean {
    this.bytes += chunk.length;
    if (this.bytes <= MAX_ANSWER_BYTES) return true;
    this.producer?.cancel();
    this.done();
    return false;
  }

  end(): void {
    this.done();
  }

  fail(error: ProxyError): void {
    this.done(error);
  }
}

/** The copies on their way to one mirror, bounded in number and in bytes. */
export class MirrorQueue implements Resource {
  private pending = 0;
  private readonly backend: UnlistedPool;
  private readonly healthState: HealthState;
  private readonly sent: Family;
  private readonly dropped: Family;

  constructor(
    private readonly settings: QueueSettings,
    services: Services,
  ) {
    const { log, metrics } = services;
    this.backend = unlistedPool(settings.pool, services);
    this.healthState = new HealthState('mirror', settings.origin, log);
    this.sent = metrics.counter({
      name: 'tracegate_mirror_sent_total',
      help: 'Copies that a mirror answered.',
      labels: ['mirror'],
    });
    this.dropped = metrics.counter({
      name: 'tracegate_mirror_dropped_total',
      help: 'Requests that were not copied.',
      labels: ['mirror', 'reason'],
    });
  }

  /** Adds `bytes` to a copy's reservation if there is room. Bodies count from their first byte, or slow uploads could hold any amount. */
  reserve({ budget }: RequestContext, reservation: Reservation, bytes: number): boolean {
    return budget.used + bytes <= budget.limit * MAX_SHARE && reservation.resize(reservation.bytes + bytes, 'body');
  }

  drop(reason: DropReason): void {
    this.dropped.with(this.settings.origin, reason).add();
  }

  add(request: RequestContext, { body, reservation, ...copy }: Copy): void {
    const { origin, queueSize, timeout } = this.settings;
    if (this.pending >= queueSize || !this.reserve(request, reservation, request.exchange.headMemory)) {
      reservation.release();
      return this.drop('queue_full');
    }
    this.pending++;
    const sink = new DiscardingSink((error) => {
      this.pending--;
      reservation.release();
      if (error) {
        this.drop('failed');
        return this.healthState.fail(error.explanation);
      }
      this.sent.with(origin).add();
      this.healthState.recover();
    });
    const { method } = request.exchange;
    const options = { name: 'mirror', countsAsUpstream: false, isCopy: true, backend: this.backend, method, timeout };
    subRequest(request, { ...options, ...copy, body: body && bodyOf(body) }, sink);
  }

  health(): ComponentHealth {
    return this.healthState.report();
  }

  close(): void {
    this.backend.close();
  }
}
