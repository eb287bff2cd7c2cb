import { Admin } from '../admin/index.js';
import type { AdminSource } from '../admin/source.js';
import type { ComponentHealth, RequestDetail } from '../api/types.js';
import type { ListenAddress } from '../config/schema/listener.js';
import type { Settings } from '../config/settings.js';
import type { Address } from '../config/values.js';
import type { Family, FamilyData } from '../metrics/registry.js';
import type { Log, LogLevel } from '../services/log.js';
import { healthOf, type Lease } from '../services/resources.js';
import { useReplicaPurges } from '../stages/cache/replicas.js';
import { COMMAND_HOST } from '../stages/own/index.js';
import { readStageModules } from '../stages/own/versions.js';
import type { Limiter } from '../stages/rate-limit/limiter.js';
import { LocalLimiter } from '../stages/rate-limit/local.js';
import { RedisLimiter } from '../stages/rate-limit/redis.js';
import { errorMessage, ignore, SetupError } from '../system/errors.js';
import { lazy } from '../system/lazy.js';
import { VERSION } from '../system/version.js';
import type * as MetricsExport from '../telemetry/export/metrics.js';
import { mergeFamilies } from '../telemetry/metrics/merge.js';
import { LogBuffer } from '../telemetry/output/buffer.js';
import { openLocally, useOutput } from '../telemetry/output/open.js';
import type { RequestQuery } from '../telemetry/recent/store.js';
import { now } from '../timing/clock.js';
import { CertificateManager } from './certificate-manager.js';
import { addressText, bind } from './listener/bind.js';
import { ConnectionLosses } from './listener/losses.js';
import { Ports } from './listener/ports.js';
import { LocalServer, type RequestServer } from './local-server.js';
import { ProcessServices } from './process-services.js';
import type * as Receiver from './receiver/host.js';
import { reconcile } from './restart.js';
import type * as Workers from './workers/pool.js';

const workersModule = lazy<typeof Workers>('./workers/pool.js', import.meta.url);
const receiverModule = lazy<typeof Receiver>('./receiver/host.js', import.meta.url);
const metricsExportModule = lazy<typeof MetricsExport>('../telemetry/export/metrics.js', import.meta.url);

/** What an instance has one of, however many workers it has. */
interface Shared {
  lease: Lease;
  limiter: Limiter;
  receiver: Receiver.ReceiverHost | undefined;
}

/** A running Tracegate: it starts the server, holds what is shared, and takes it through reloads and shutdown. */
export class Instance implements AdminSource {
  ready = false;
  adminAddress: Address | undefined;
  /** Opens the logs' outputs. The command replaces it before the start, to rewrite lines for a terminal. */
  openDestination = openLocally;
  private readonly processServices = new ProcessServices((output, log) => this.openDestination(output, log), 0);
  readonly purges = this.processServices.purges;
  private readonly losses = new ConnectionLosses(this.processServices.metrics, this.processServices.ownLog.log);
  private readonly ports = new Ports(this.losses);
  private readonly server: RequestServer;
  private readonly certificates = new CertificateManager(this.log, this.processServices.metrics, (update) =>
    this.server.updateListeners(update),
  );
  private readonly reloads: Family;
  private shared: Shared | undefined;
  private admin: Admin | undefined;
  /** The end of the queue of reloads and the shutdown, which run one at a time. */
  private turn: Promise<unknown> = Promise.resolve();
  private stopping: Promise<void> | undefined;

  constructor(
    public settings: Settings,
    private readonly stageHost = COMMAND_HOST,
  ) {
    const limiter: Limiter = { take: (claims) => (this.shared as Shared).limiter.take(claims) };
    this.processServices.sendReport = async (report) => this.receiver?.call('report', report);
    this.server =
      settings.workers > 1
        ? new (workersModule().WorkerPool)(this.processServices, limiter, this.losses)
        : new LocalServer(this.processServices, limiter, stageHost);
    this.reloads = this.processServices.metrics.counter({
      name: 'tracegate_config_reloads_total',
      help: 'Reloads, by result.',
      labels: ['result'],
    });
    for (const result of ['success', 'failure']) this.reloads.with(result);
  }

  get addresses(): readonly ListenAddress[] {
    return this.ports.addresses;
  }

  get receiver(): Receiver.ReceiverHost | undefined {
    return this.shared?.receiver;
  }

  get log(): Log {
    return this.processServices.ownLog.log;
  }

  get draining(): boolean {
    return this.stopping !== undefined;
  }

  get logLevel(): LogLevel {
    return this.processServices.ownLog.level;
  }

  /** Starts the instance. If that fails, nothing is left open. */
  async start(): Promise<void> {
    try {
      await this.inTurn(() => this.open());
    } catch (error) {
      await this.stop();
      throw error;
    }
  }

  /** Reopens log files, then runs on what `load` gives. Resolves to the changes that need a restart. */
  reload(load: () => Settings): Promise<string[]> {
    return this.inTurn(async () => {
      if (!this.ready) throw new SetupError('the proxy is not running');
      // Log files are reopened first, so that logrotate works even while the config file is broken.
      for (const resource of this.shared?.lease.held() ?? []) if (resource instanceof LogBuffer) resource.reopen();
      try {
        const { settings, pending } = reconcile(this.settings, load());
        await this.apply(settings, () => this.server.reload(settings));
        this.reloads.with('success').add();
        if (pending.length > 0)
          this.log.warn({ keys: pending }, `a restart is needed for changes to ${pending.join(', ')}`);
        this.log.info({ routes: settings.routes.length }, 'config reloaded');
        return pending;
      } catch (error) {
        this.reloads.with('failure').add();
        this.log.error(
          { problems: errorMessage(error).split('\n') },
          'reload failed; the running config stays in place',
        );
        throw error;
      }
    });
  }

  /** Drains requests, then flushes logs, spans and metrics. */
  stop(): Promise<void> {
    this.stopping ??= this.inTurn(async () => {
      const wasReady = this.ready;
      this.ready = false;
      if (wasReady) this.log.info({}, 'shutting down');
      await Promise.all([this.ports.close(), this.certificates.close()]);
      const timeout = wasReady ? this.settings.shutdownTimeout : 0;
      const deadline = now() + timeout;
      await this.server.drain(timeout);
      if (this.receiver) {
        // The receiver closes later, since the last requests' spans are on their way to it until the runtime's
        // resources have closed.
        await this.processServices.resources.settled();
        await this.receiver.close(Math.max(deadline - now(), 0));
      }
      this.shared?.lease.release();
      if (wasReady) this.log.info({}, 'stopped');
      await this.processServices.close();
      this.admin?.close();
    });
    return this.stopping;
  }

  async setLogLevel(level: LogLevel): Promise<void> {
    this.processServices.ownLog.level = level;
    await this.server.setLogLevel(level);
  }

  async metrics(): Promise<FamilyData[]> {
    const [served, received] = await Promise.all([this.server.metrics(), this.receiver?.metrics()]);
    return received ? mergeFamilies([...served, ...received]) : served;
  }

  async components(): Promise<ComponentHealth[]> {
    const leases = this.shared ? [this.shared.lease, ...this.processServices.leases] : [];
    const received = (await this.receiver?.components()) ?? [];
    return [
      ...leases.flatMap(healthOf),
      ...received,
      ...this.losses.health(),
      ...this.certificates.health(),
      ...(await this.server.components()),
    ];
  }

  requests(query: RequestQuery): Promise<RequestDetail[]> {
    return this.server.requests(query);
  }

  private inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.turn.then(work);
    this.turn = result.catch(ignore);
    return result;
  }

  private async open(): Promise<void> {
    const { settings } = this;
    await this.apply(settings, async () => {
      if (settings.admin) {
        const admin = new Admin(this, this.log);
        this.admin = admin;
        const purpose = { listener: 'the admin listener', key: 'admin.listen' };
        this.adminAddress = (await bind(settings.admin.listen, purpose, () => admin.createServer())).address;
      }
      await this.server.start(settings);
      await this.ports.open(settings, this.log, (listener, socket) => this.server.accept(listener, socket));
      this.server.updateListeners({ ports: this.addresses.map((one) => ('port' in one ? one.port : undefined)) });
    });
    this.ready = true;
    const where = {
      listen: this.addresses.map(addressText),
      admin: this.adminAddress && addressText(this.adminAddress),
      receiver: this.receiver?.where,
    };
    this.log.info({ ...where, workers: settings.workers, version: VERSION, pid: process.pid }, 'listening');
  }

  /** Opens what the settings share before the server changes over, so that a failure leaves everything as it was. */
  private async apply(settings: Settings, changeOver: () => Promise<void>): Promise<void> {
    await readStageModules(settings, this.stageHost.programStages);
    const services = this.processServices.services(settings);
    const { resources: lease } = services;
    const before = this.shared;
    try {
      for (const log of settings.accessLog) useOutput(log, this.openDestination, services);
      const {
        redis,
        exporters: { metrics },
        resource,
      } = settings;
      if (metrics)
        lease.use(
          ['exporter', metrics, resource, settings.redact],
          () => new (metricsExportModule().MetricsPusher)(metrics, resource, () => this.metrics(), services),
        );
      const local = lease.use('limiter', () => new LocalLimiter());
      const receiver = settings.receiver && lease.use('receiver', () => new (receiverModule().ReceiverHost)(services));
      await receiver?.configure(settings);
      this.shared = {
        lease,
        receiver,
        limiter: redis ? lease.use(['redis', redis], () => new RedisLimiter(redis, local, services)) : local,
      };
      const replicas = useReplicaPurges(settings, services);
      await this.certificates.apply(settings, changeOver);
      this.purges.replicas = replicas?.publish;
    } catch (error) {
      this.shared = before;
      await before?.receiver?.configure(this.settings);
      lease.release();
      throw error;
    }
    before?.lease.release();
    this.settings = settings;
    this.processServices.configureLog(settings);
    for (const warning of settings.warnings) this.log.warn({}, warning);
  }
}
