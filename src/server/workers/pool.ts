import type { Socket } from 'node:net';
import type { ComponentHealth, RequestDetail } from '../../api/types.js';
import type { Settings } from '../../config/settings.js';
import type { FamilyData, Series } from '../../metrics/registry.js';
import type { LogLevel } from '../../services/log.js';
import type { Limiter } from '../../stages/rate-limit/limiter.js';
import { errorMessage, ignore } from '../../system/errors.js';
import { mergeFamilies } from '../../telemetry/metrics/merge.js';
import { measureProcess } from '../../telemetry/metrics/process.js';
import type { RequestQuery } from '../../telemetry/recent/store.js';
import { now, within } from '../../timing/clock.js';
import { coalesced } from '../../timing/slices.js';
import type { ConnectionLosses } from '../listener/losses.js';
import { ListenerState, type ListenerUpdate } from '../listener/state.js';
import type { RequestServer } from '../local-server.js';
import type { ProcessServices } from '../process-services.js';
import { Dispatcher } from './dispatcher.js';
import { purgeWorkers } from './purges.js';
import { prepareStages } from './stages.js';
import { WorkerProcess } from './worker-process.js';

/** A worker that dies younger than this is replaced only after this delay, so that a crash loop stays slow. */
const MIN_LIFETIME_MS = 1000;
/** Time beyond `shutdownTimeout` for a worker to flush. */
const FLUSH_MS = 10_000;
/** How long a reload waits for the workers to confirm it. */
const RELOAD_MS = 10_000;

/** Worker processes that look like one server. A worker that dies is replaced in the same slot. */
export class WorkerPool implements RequestServer {
  private readonly workers: WorkerProcess[] = [];
  private settings: Settings | undefined;
  /** What dead workers had counted. */
  private inherited: FamilyData[] = [];
  private readonly listenerState = new ListenerState();
  private stopping = false;
  private lastNumber = 0;
  private readonly dispatcher: Dispatcher;
  private readonly restarts: Series;

  constructor(
    private readonly processServices: ProcessServices,
    private readonly limiter: Limiter,
    losses: ConnectionLosses,
  ) {
    this.dispatcher = new Dispatcher(this.workers, losses);
    processServices.purges.stores = (purges) => purgeWorkers(this.workers, purges);
    const help = 'Workers that died and were replaced.';
    this.restarts = processServices.metrics
      .counter({ name: 'tracegate_worker_restarts_total', help, labels: [] })
      .with();
  }

  async start(settings: Settings): Promise<void> {
    this.settings = settings;
    await Promise.all(Array.from({ length: settings.workers }, (_, slot) => this.startWorker(slot)));
    for (const slot of this.workers.keys()) void this.supervise(slot);
  }

  accept(listener: number, socket: Socket): void {
    this.dispatcher.add(listener, socket);
  }

  async reload(settings: Settings): Promise<void> {
    await prepareStages(
      this.workers.filter((worker) => worker.serving),
      settings,
    );
    this.settings = settings;
    const serving = this.workers.filter((worker) => worker.serving);
    // A worker that is slow to answer still gets the settings, and applies them late.
    await within(RELOAD_MS, Promise.allSettled(serving.map((worker) => worker.reload(settings))));
  }

  updateListeners(update: ListenerUpdate): void {
    this.listenerState.apply(update);
    for (const worker of this.workers) if (worker.serving) worker.channel.call('updateListeners', update).catch(ignore);
  }

  async setLogLevel(level: LogLevel): Promise<void> {
    await Promise.all(this.workers.map((worker) => worker.ask((channel) => channel.call('setLogLevel', level))));
  }

  readonly metrics = coalesced(async (): Promise<FamilyData[]> => {
    await Promise.all(this.workers.map((worker) => worker.refreshMetrics()));
    const { metrics } = this.processServices;
    measureProcess(metrics);
    const own = await metrics.snapshot();
    return mergeFamilies([...own, ...this.inherited, ...this.workers.flatMap((worker) => worker.metrics)]);
  });

  async components(): Promise<ComponentHealth[]> {
    const reports = this.workers.map(async (worker, slot): Promise<ComponentHealth[]> => {
      const components = await worker.components();
      const entry = { kind: 'worker', name: String(slot + 1) } as const;
      if (!components) return [{ ...entry, status: 'down', detail: 'it is not answering' }];
      if (worker.hasDescriptors) return [{ ...entry, status: 'ok' }, ...components];
      return [{ ...entry, status: 'degraded', detail: 'it is short of file descriptors' }, ...components];
    });
    return (await Promise.all(reports)).flat();
  }

  async requests(query: RequestQuery): Promise<RequestDetail[]> {
    const lists = await Promise.all(
      this.workers.map((worker) => worker.ask((channel) => channel.call('requests', query))),
    );
    const all = lists.flatMap((list) => list ?? []);
    return all.sort((a, b) => (a.request.id < b.request.id ? 1 : -1)).slice(0, query.limit);
  }

  async drain(timeout: number): Promise<void> {
    const deadline = now() + timeout;
    // Workers that die meanwhile are still replaced, since accepted connections may be waiting for them.
    await this.dispatcher.close(timeout);
    this.stopping = true;
    const left = Math.max(deadline - now(), 0);
    await Promise.all(
      this.workers.map(async (worker) => {
        const stopped = worker.loaded.then(async () => {
          await worker.channel.call('stop', left);
          await worker.refreshMetrics();
        });
        await within(left + FLUSH_MS, stopped);
        worker.kill();
        await worker.exited;
      }),
    );
  }

  private async startWorker(slot: number): Promise<void> {
    const worker = new WorkerProcess(++this.lastNumber, this.processServices, this.limiter);
    this.workers[slot] = worker;
    await worker.loaded;
    await prepareStages([worker], this.settings as Settings);
    worker.channel.call('updateListeners', this.listenerState.whole()).catch(ignore);
    await worker.start(this.settings as Settings);
    this.dispatcher.redistribute();
    this.processServices.ownLog.log.info({ worker_pid: worker.pid }, 'worker started');
  }

  /** Adds a dead worker's counts to `inherited`. A scrape may come at any moment, and must find them exactly once. */
  private async inherit(worker: WorkerProcess): Promise<void> {
    this.inherited = [...this.inherited, ...worker.metrics.filter(({ type }) => type !== 'gauge')];
    worker.metrics = [];
    const unmerged = this.inherited;
    const merged = await mergeFamilies(unmerged);
    if (this.inherited === unmerged) this.inherited = merged;
  }

  private async supervise(slot: number): Promise<void> {
    const { log } = this.processServices.ownLog;
    for (let born = now(); !this.stopping; born = now()) {
      const worker = this.workers[slot] as WorkerProcess;
      const how = await worker.exited;
      if (this.stopping) return;
      log.error({ worker_pid: worker.pid, how, stderr: worker.stderr || undefined }, 'a worker died; replacing it');
      this.restarts.add();
      await this.inherit(worker);
      if (now() - born < MIN_LIFETIME_MS) await new Promise((resolve) => setTimeout(resolve, MIN_LIFETIME_MS));
      if (this.stopping) return;
      await this.startWorker(slot).then(
        () => this.setLogLevel(this.processServices.ownLog.level).catch(ignore),
        (error: unknown) => {
          log.error({ cause: errorMessage(error) }, 'a worker failed to start');
          this.workers[slot]?.kill();
        },
      );
    }
  }
}
