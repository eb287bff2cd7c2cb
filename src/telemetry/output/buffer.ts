import type { ComponentHealth } from '../../api/types.js';
import { HealthState } from '../../services/health.js';
import type { Services } from '../../services/index.js';
import type { Resource } from '../../services/resources.js';
import { systemReason } from '../../system/errors.js';
import { within } from '../../timing/clock.js';
import { type Drops, dropCounters } from '../drops.js';
import { ByteWriter } from './bytes.js';

/** Where whole lines end up. One write is under way at a time. */
export interface Destination {
  write(lines: Buffer): Promise<void>;
  /** How many bytes at the end of the write under way have not left the process. Without this, all are taken to remain. */
  unwritten?(): number;
  /** Has the next write go to whatever file then has the name. */
  reopen?(): void;
  close?(): Promise<void>;
}

const FLUSH_MS = 20;
const FLUSH_BYTES = 256 * 1024;
const MAX_BYTES = 8 * 1024 * 1024;
const CLOSE_MS = 2000;
const NEWLINE = 0x0a;

/** Writes one or more whole lines about an item. */
export type LineFormat<Item> = (item: Item, out: ByteWriter) => void;

const asItIs: LineFormat<string | Uint8Array> = (lines, out) =>
  typeof lines === 'string' ? out.text(lines) : out.bytes(lines);

function countLines(bytes: Buffer): number {
  let lines = 0;
  for (let at = bytes.indexOf(NEWLINE); at >= 0; at = bytes.indexOf(NEWLINE, at + 1)) lines++;
  return lines;
}

/** Gathers lines for one destination. It never makes a request wait: what does not fit is dropped and counted. */
export class LogBuffer implements Resource {
  private pending = new ByteWriter();
  private timer: NodeJS.Timeout | undefined;
  private writing: Promise<void> | undefined;
  /** The lines of the write under way. */
  private inFlight: Buffer | undefined;
  private overflowed = false;
  private readonly log: Services['log'];
  private readonly healthState: HealthState;
  private readonly drops: Drops;

  constructor(
    private readonly name: string,
    private readonly destination: Destination,
    { log, metrics }: Services,
  ) {
    this.log = log;
    this.healthState = new HealthState('log', name, log);
    this.drops = dropCounters(metrics, 'lines', name);
  }

  /** Takes one or more whole lines. */
  write(lines: string | Uint8Array): void {
    this.format(asItIs, lines);
  }

  format<Item>(format: LineFormat<Item>, item: Item): void {
    const { pending } = this;
    const before = pending.length;
    format(item, pending);
    if (pending.length <= MAX_BYTES) return this.flushSoon();
    this.drops.queueFull.add(countLines(pending.from(before)));
    pending.length = before;
    this.overflowed = true;
    this.healthState.fail('it is not taking lines as fast as they come');
  }

  reopen(): void {
    this.destination.reopen?.();
  }

  health(): ComponentHealth {
    return this.healthState.report();
  }

  async close(): Promise<void> {
    if (!(await within(CLOSE_MS, this.empty()))) this.abandon();
  }

  /** Counts and logs the lines that still wait. The log matters most, as nobody scrapes a process that has exited. */
  private abandon(): void {
    const { inFlight, name, drops } = this;
    const unwritten = inFlight?.subarray(Math.max(inFlight.length - (this.destination.unwritten?.() ?? Infinity), 0));
    const lines = countLines(this.pending.content) + (unwritten ? countLines(unwritten) : 0);
    this.pending.length = 0;
    this.inFlight = undefined;
    if (lines === 0) return;
    const fields = { log: name, lines, dropped_earlier: drops.queueFull.value + drops.failed.value };
    drops.failed.add(lines);
    this.log.error(fields, `${lines} lines were lost: log ${name} did not take them before it was closed`);
  }

  private flushSoon(): void {
    if (this.writing || this.pending.length === 0) return;
    if (this.pending.length >= FLUSH_BYTES) this.flush();
    else this.timer ??= setTimeout(() => this.flush(), FLUSH_MS);
  }

  private async empty(): Promise<void> {
    while (this.writing || this.pending.length > 0) {
      if (!this.writing) this.flush();
      await this.writing;
    }
    await this.destination.close?.();
  }

  private flush(): void {
    const lines = this.pending.content;
    clearTimeout(this.timer);
    this.timer = undefined;
    // The new buffer has room to spare, so that steady traffic never has to grow it.
    this.pending = new ByteWriter(Math.min(lines.length, FLUSH_BYTES) * 2);
    this.overflowed = false;
    this.writing = this.deliver(lines).then(() => {
      this.writing = undefined;
      this.flushSoon();
    });
  }

  private async deliver(lines: Buffer): Promise<void> {
    this.inFlight = lines;
    try {
      await this.destination.write(lines);
      // A destination that is merely too slow would otherwise recover and fail with every write.
      if (!this.overflowed) this.healthState.recover();
    } catch (error) {
      // The lines of a write that was abandoned have been counted already.
      if (this.inFlight) this.drops.failed.add(countLines(lines));
      this.healthState.fail(systemReason(error));
    }
    this.inFlight = undefined;
  }
}
