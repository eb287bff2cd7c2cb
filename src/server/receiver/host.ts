import { Worker } from 'node:worker_threads';
import type { ComponentHealth, Overview } from '../../api/types.js';
import type { ReceiverSettings } from '../../config/receiver-settings.js';
import type { Settings } from '../../config/settings.js';
import type { FamilyData, Series } from '../../metrics/registry.js';
import type { ThreadSettings } from '../../receiver/settings.js';
import { HealthState } from '../../services/health.js';
import type { Services } from '../../services/index.js';
import type { Resource } from '../../services/resources.js';
import { errorMessage, ignore, SetupError } from '../../system/errors.js';
import { dropCounters } from '../../telemetry/drops.js';
import { INSTANCE_ID } from '../../telemetry/export/origin.js';
import { mergeFamilies } from '../../telemetry/metrics/merge.js';
import { within } from '../../timing/clock.js';
import { addressText } from '../listener/bind.js';
import { Channel } from '../workers/channel.js';
import { type HostApi, type ReceiverAddresses, type ReceiverApi, threadPort } from './protocol.js';

const RESTART_MS = 1000;
/** A thread that is stuck must not hold up a scrape, nor gather calls without end. */
const ANSWER_MS = 2000;
const MAX_BACKLOG = 4096;
/** The time that the thread gets to flush, beyond its wait for late spans. */
const STOP_MS = 5000;
/** The heap's limit leaves room beside `memory` for the code and for the largest request, parsed. */
const SPARE_HEAP_MB = 256;

function threadSettings({ receiver, redis, redact, admin }: Settings): ThreadSettings {
  return {
    ...(receiver as ReceiverSettings),
    instanceId: INSTANCE_ID,
    redis,
    redact,
    maxAge: admin?.requests?.maxAge ?? 0,
  };
}

/** Runs the receiver on a thread of the primary process, so that decoding never delays a request, and replaces it if it dies. */
export class ReceiverHost implements Resource {
  /** Set once the thread listens. */
  addresses: ReceiverAddresses | undefined;
  private settings: ThreadSettings | undefined;
  private thread: { worker: Worker; channel: Channel<ReceiverApi> } | undefined;
  /** The thread's metrics as last heard. */
  private lastMetrics: FamilyData[] = [];
  /** What dead threads had counted, so that totals never fall. */
  private inherited: FamilyData[] = [];
  private restartTimer: NodeJS.Timeout | undefined;
  private stopping: Promise<void> | undefined;
  private readonly healthState: HealthState;
  private readonly restarts: Series;

  constructor(private readonly shared: Pick<Services, 'log' | 'metrics'>) {
    this.healthState = new HealthState('receiver', 'otlp', shared.log);
    const help = "Times that the receiver's thread died and was replaced.";
    this.restarts = shared.metrics.counter({ name: 'tracegate_receiver_restarts_total', help, labels: [] }).with();
  }

  /** Its addresses as the log and the API give them. */
  get where(): Overview['receiver'] {
    const { addresses } = this;
    return addresses && { listen: addressText(addresses.listen), grpc: addresses.grpc && addressText(addresses.grpc) };
  }

  /** The first call starts the thread, and rejects if it cannot listen. Later ones keep all that it holds. */
  async configure(settings: Settings): Promise<void> {
    this.settings = { ...threadSettings(settings), ...this.addresses };
    if (!this.addresses) this.addresses = await this.start(this.settings, false);
    // A thread that is being replaced gets the settings when it starts.
    else await within(ANSWER_MS, this.call('configure', this.settings));
  }

  /** Rejects while the thread is being replaced or is far behind. */
  call<Name extends keyof ReceiverApi>(
    method: Name,
    ...args: Parameters<ReceiverApi[Name]>
  ): Promise<Awaited<ReturnType<ReceiverApi[Name]>>> {
    const channel = this.thread?.channel;
    if (channel && channel.backlog < MAX_BACKLOG) return channel.call(method, ...args);
    return Promise.reject(new SetupError('the receiver is not answering'));
  }

  async metrics(): Promise<FamilyData[]> {
    const refreshed = this.call('metrics').then((families) => {
      this.lastMetrics = families;
    });
    await within(ANSWER_MS, refreshed);
    return [...this.inherited, ...this.lastMetrics];
  }

  async components(): Promise<ComponentHealth[]> {
    const answer = this.call('components');
    const parts = (await within(ANSWER_MS, answer)) ? await answer.catch(ignore) : undefined;
    const own = this.healthState.report();
    return parts ? [own, ...parts] : [{ ...own, status: 'down', detail: own.detail ?? 'it is not answering' }];
  }

  /** `lingerMs` is the longest that it waits for the late spans of kept traces. */
  close(lingerMs = 0): Promise<void> {
    this.stopping ??= this.stop(lingerMs);
    return this.stopping;
  }

  private async stop(lingerMs: number): Promise<void> {
    clearTimeout(this.restartTimer);
    const stopped = this.call('stop', lingerMs).then((families) => {
      this.lastMetrics = families;
    });
    await within(lingerMs + STOP_MS, stopped);
    await this.thread?.worker.terminate();
  }

  private async start(settings: ThreadSettings, afterCrash: boolean): Promise<ReceiverAddresses> {
    const worker = new Worker(new URL('./thread.js', import.meta.url), {
      execArgv: [],
      resourceLimits: { maxOldGenerationSizeMb: Math.ceil((2 * settings.memory) / 2 ** 20) + SPARE_HEAP_MB },
    });
    const api: HostApi = { log: (level, fields, message) => this.shared.log[level](fields, message) };
    const channel = new Channel<ReceiverApi>(threadPort(worker), api);
    let cause = 'it ended';
    this.thread = { worker, channel };
    worker.on('error', (error) => {
      cause = errorMessage(error);
    });
    worker.on('exit', () => {
      this.thread = undefined;
      channel.close();
      if (this.addresses && !this.stopping) this.replace(cause);
    });
    try {
      return await channel.call('start', settings, afterCrash);
    } catch (error) {
      if (this.thread) cause = errorMessage(error);
      await worker.terminate();
      throw new SetupError(cause);
    }
  }

  private replace(cause: string): void {
    const last = this.lastMetrics;
    this.lastMetrics = [];
    if (this.healthState.ok) {
      this.restarts.add();
      this.shared.log.error({ cause }, "the receiver's thread died, and what it held is lost; replacing it");
    }
    this.healthState.fail(cause);
    for (const { labels, value } of last.find(({ name }) => name === 'tracegate_receiver_queued_items')?.series ?? [])
      dropCounters(this.shared.metrics, String(labels[0]), 'receiver').failed.add(value);
    this.inherited = [...this.inherited, ...last.filter(({ type }) => type === 'counter')];
    this.restartTimer = setTimeout(() => void this.restart().catch(ignore), RESTART_MS);
  }

  /** If the start fails, the thread's exit leads here again. */
  private async restart(): Promise<void> {
    await this.start({ ...(this.settings as ThreadSettings), ...this.addresses }, true);
    this.healthState.recover();
    this.inherited = await mergeFamilies(this.inherited);
  }
}
