import { isDeepStrictEqual } from 'node:util';
import type { ComponentHealth } from '../api/types.js';
import type { ExporterSettings, Signal } from '../config/otel-environment.js';
import type { Series } from '../metrics/registry.js';
import { type Drops, dropCounters } from '../telemetry/drops.js';
import { ExporterHealth } from '../telemetry/export/health.js';
import { otlpSender, type Sender } from '../telemetry/export/sender.js';
import { ExportError } from '../telemetry/export/transport.js';
import { within } from '../timing/clock.js';
import { FORWARDED_BY } from './listeners/intake.js';
import { joinRequest } from './otlp/join.js';
import { protobufToJson } from './otlp/json.js';
import type { Envelope, Item } from './otlp/split.js';
import type { ReceiverContext } from './settings.js';

/** The part of `memory` that each signal's queue may fill, so that a collector that takes no logs holds up no traces. */
const SHARES: Readonly<Record<Signal, number>> = { traces: 3 / 8, logs: 1 / 8, metrics: 1 / 8 };
/** Kept spans cannot be refused, so they may take a queue this far past its share. */
const OVERDRAFT = 2;
const ITEM_BYTES = 96;
/** Well under the 4 MiB that gRPC servers take by default. */
const BATCH_BYTES = 1024 * 1024;
const MAX_IN_FLIGHT = 4;
const PAUSE_MS = 1000;
/** A batch that the collector can never take must not hold its place for ever. */
const GIVE_UP_MS = 300_000;
const CLOSE_MS = 3000;

interface Batch {
  items: Item[];
  envelopes: Set<Envelope>;
  bytes: number;
  createdAt: number;
  /** It takes no more items. */
  sealed: boolean;
}

/**
 * Passes one signal on to the collector. Unlike the proxy's own queue it holds a batch until the collector has taken it,
 * since it can tell the services to wait.
 */
export class Forwarder {
  /** The memory and the number of the items that are queued or under way. */
  bytes = 0;
  count = 0;
  private exporter: { settings: ExporterSettings; sender: Sender } | undefined;
  private readonly queue: Batch[] = [];
  private readonly inFlight = new Set<Promise<void>>();
  private timer: NodeJS.Timeout | undefined;
  private pause: NodeJS.Timeout | undefined;
  private closing = false;
  private readonly healthState: ExporterHealth;
  private readonly drops: Drops;
  private readonly exported: Series;

  constructor(
    private readonly signal: Signal,
    private readonly context: ReceiverContext,
  ) {
    this.healthState = new ExporterHealth(`receiver-${signal}`, context.log, context.redactor);
    this.drops = dropCounters(context.metrics, signal, 'receiver');
    const help = 'Spans, log records and metrics that the receiver passed on and a collector accepted.';
    this.exported = context.metrics
      .counter({ name: 'tracegate_receiver_exported_total', help, labels: ['signal'] })
      .with(signal);
  }

  get enabled(): boolean {
    return this.exporter !== undefined;
  }

  /** What is queued goes to the new collector. */
  configure(): void {
    this.healthState.redactor = this.context.redactor;
    const { exporters, instanceId } = this.context.settings;
    const settings = exporters[this.signal];
    if (isDeepStrictEqual(settings, this.exporter?.settings)) return;
    const replaced = this.exporter?.sender;
    // Breaking off a request that the collector has taken already would send its spans twice.
    void Promise.all(this.inFlight).then(() => replaced?.close());
    this.exporter = settings && {
      settings,
      sender: otlpSender({ ...settings, headers: [...settings.headers, [FORWARDED_BY, instanceId]] }),
    };
    if (!settings) for (const batch of this.queue.splice(0)) this.giveUp(batch);
    this.flush();
  }

  /** An empty queue takes any request, or one that is larger than the share could never be taken. */
  hasRoomFor(bytes: number): boolean {
    if (this.bytes === 0 || this.bytes + bytes <= this.share) return true;
    this.healthState.queueFull('the queue is full, so services are told to retry');
    return false;
  }

  /** For the spans of a kept trace, which no sender would retry. */
  addIfRoom(item: Item): void {
    if (this.bytes < this.share * OVERDRAFT) this.add(item);
    else this.drops.queueFull.add();
  }

  add({ resource, scope, bytes, onExported }: Item): void {
    if (!this.exporter) return;
    const { batchSize, interval } = this.exporter.settings;
    let batch = this.queue.at(-1);
    if (!batch || batch.sealed) {
      batch = { items: [], envelopes: new Set(), bytes: 0, createdAt: this.context.now(), sealed: false };
      this.queue.push(batch);
    }
    let added = bytes.length + ITEM_BYTES;
    for (const envelope of [resource, scope])
      if (!batch.envelopes.has(envelope)) added += envelope.bytes.length + ITEM_BYTES;
    batch.envelopes.add(resource).add(scope);
    batch.items.push({ resource, scope, bytes, onExported });
    batch.bytes += added;
    this.bytes += added;
    this.count++;
    // A batch that is as large as a small share must go at once, or the next request would be refused for it.
    if (batch.items.length >= batchSize || batch.bytes >= Math.min(BATCH_BYTES, this.share / 4)) this.flush();
    else this.timer ??= setTimeout(() => this.flush(), interval);
  }

  health(): ComponentHealth[] {
    return this.exporter ? [this.healthState.report()] : [];
  }

  /** Sends what it can in a few seconds. Returns how many items are lost. */
  async close(): Promise<number> {
    const before = this.drops.failed.value;
    this.closing = true;
    clearTimeout(this.pause);
    this.pause = undefined;
    await within(CLOSE_MS, this.empty());
    this.exporter?.sender.close();
    this.exporter = undefined;
    this.drops.failed.add(this.count);
    this.count = this.bytes = 0;
    return this.drops.failed.value - before;
  }

  private get share(): number {
    return this.context.settings.memory * SHARES[this.signal];
  }

  private async empty(): Promise<void> {
    for (this.flush(); this.inFlight.size > 0; ) await Promise.all(this.inFlight);
  }

  private flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    const last = this.queue.at(-1);
    if (last) last.sealed = true;
    this.pump();
  }

  private pump(): void {
    while (this.exporter && !this.pause && this.inFlight.size < MAX_IN_FLIGHT && this.queue[0]?.sealed) {
      const sending: Promise<void> = this.send(this.queue.shift() as Batch, this.exporter).then(() => {
        this.inFlight.delete(sending);
        this.pump();
      });
      this.inFlight.add(sending);
    }
  }

  private async send(batch: Batch, { settings, sender }: NonNullable<typeof this.exporter>): Promise<void> {
    const { items } = batch;
    try {
      const request = joinRequest(items);
      const partial = await sender.send(
        settings.protocol === 'http/json' ? protobufToJson(this.signal, request) : request,
      );
      if (!this.remove(batch)) return;
      const rejected = Math.min(partial.rejected, items.length);
      this.exported.add(items.length - rejected);
      this.drops.rejected.add(rejected);
      if (rejected === 0) for (const item of items) item.onExported?.();
      this.healthState.answered(partial, this.bytes > this.share / 2);
    } catch (error) {
      this.healthState.failed(error, 'could not send a batch');
      const worthRetrying =
        error instanceof ExportError && error.retryable && this.context.now() - batch.createdAt < GIVE_UP_MS;
      if (!worthRetrying || this.closing || !this.exporter) return this.giveUp(batch);
      this.queue.unshift(batch);
      const resume = (): void => {
        this.pause = undefined;
        this.pump();
      };
      this.pause ??= setTimeout(resume, Math.min(Math.max(PAUSE_MS, error.retryAfter), GIVE_UP_MS));
    }
  }

  private giveUp(batch: Batch): void {
    if (this.remove(batch)) this.drops.failed.add(batch.items.length);
  }

  /** Returns false if `close` has counted the batch as lost already. */
  private remove(batch: Batch): boolean {
    if (this.count === 0) return false;
    this.bytes -= batch.bytes;
    this.count -= batch.items.length;
    return true;
  }
}
