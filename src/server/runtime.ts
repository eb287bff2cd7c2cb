import { ChallengeAnswers } from '../acme/challenge-answers.js';
import type { Limits } from '../config/schema/index.js';
import type { Routed, Settings } from '../config/settings.js';
import { toWire } from '../http/headers.js';
import type { MemoryBudget } from '../memory/budget.js';
import { CappedValues, OTHER } from '../metrics/capped.js';
import { type IpTest, ipSet } from '../net/address.js';
import type { Exchange, Tracing } from '../request/exchange.js';
import { compileMatch } from '../request/match.js';
import { segmentsOf, withoutIds } from '../request/path.js';
import type { Route } from '../request/route.js';
import { Router } from '../request/router.js';
import type { Runtime } from '../request/runtime.js';
import type { CacheServices } from '../stages/cache/index.js';
import { errorPages } from '../stages/error-pages.js';
import { type StageServices, stagesFor } from '../stages/index.js';
import { errorMessage } from '../system/errors.js';
import { Recorder, type TelemetryServices } from '../telemetry/recorder.js';
import { Batch } from '../timing/batch.js';
import type { ListenerState } from './listener/state.js';
import { listenerRoutes } from './listener-routes.js';
import { useBudget } from './memory-budget.js';
import { backendFor } from './route-backend.js';
import { guardsOf } from './route-guards.js';
import { SubRequests } from './sub-requests.js';
import { tracingCompiler } from './tracing.js';

export type RuntimeServices = TelemetryServices & StageServices & CacheServices;

function compileRoute(route: Routed, tracing: Tracing | undefined, config: Settings, services: RuntimeServices): Route {
  const name = route.name ?? route.path;
  const { remove = [], set = [] } = route.requestHeaders ?? {};
  const stages = stagesFor(route, name, services);
  const { backend } = backendFor(route, name, config, services);
  return {
    name,
    hosts: route.host,
    segments: segmentsOf(toWire(route.path)),
    methods: route.methods,
    match: route.match && compileMatch(route.match, route.path, config.listen),
    priority: route.priority,
    internal: route.internal,
    // A root of files stands for the route's path, whatever the flag says.
    stripPrefix: route.stripPrefix || route.static !== undefined,
    preflights: route.cors !== undefined,
    guards: guardsOf(route, stages, backend),
    editedHeaders: [...remove, ...set.map(([header]) => header)].map((header) => header.toLowerCase()),
    requestStages: stages.filter((stage) => stage.request),
    responseStages: stages.filter((stage) => stage.response ?? stage.editHeaders),
    finishStages: stages.filter((stage) => stage.finish),
    bodySize: route.bodySize,
    backend,
    tracing,
    accessLog: route.accessLog,
  };
}

function pathNamer({ normalizePaths }: Settings, { resources, redactor }: RuntimeServices): Runtime['nameByPath'] {
  if (!normalizePaths) return undefined;
  const names = resources.use(['paths', normalizePaths], () => new CappedValues(normalizePaths.limit));
  return (path) => {
    const name = names.admit(redactor.requestText(withoutIds(path)));
    return name === OTHER ? undefined : name;
  };
}

/** One config, compiled. It holds its resources until it has been replaced and its last request has finished. */
export class CompiledRuntime implements Runtime {
  readonly limits: Limits;
  readonly budget: MemoryBudget;
  readonly subRequests: SubRequests;
  /** The compiled routes, in the same order as in the config. */
  readonly routes: readonly Route[];
  readonly router: Router;
  readonly upgrades: readonly string[];
  readonly listenerRoute: Runtime['listenerRoute'];
  readonly challenges: ChallengeAnswers;
  readonly trustedProxy: IpTest;
  readonly debugFrom: IpTest | undefined;
  readonly tracing: Tracing | undefined;
  readonly responseStages: Runtime['responseStages'];
  readonly nameByPath: Runtime['nameByPath'];
  readonly recorder: Recorder;
  /**
   * Finished requests are recorded before any more I/O, so that a client which has its response can also find its
   * record.
   */
  private readonly finished = new Batch<Exchange>((exchange) => this.record(exchange), process.nextTick);
  private active = 0;
  private retired = false;

  constructor(
    settings: Settings,
    readonly services: RuntimeServices,
    listenerState: ListenerState,
  ) {
    const tracingOf = tracingCompiler(settings, services);
    const routeServices = { ...services, dnsServers: settings.dns?.servers };
    this.limits = settings.limits;
    this.upgrades = [...new Set(settings.routes.flatMap((route) => route.proxy?.upgrades ?? []))];
    this.routes = settings.routes.map((route) => compileRoute(route, tracingOf(route.trace), settings, routeServices));
    this.router = new Router(this.routes);
    this.trustedProxy = ipSet(settings.trustedProxies);
    this.debugFrom = settings.log.debugFrom && ipSet(settings.log.debugFrom);
    this.tracing = tracingOf(settings.trace);
    this.challenges = new ChallengeAnswers(settings);
    this.listenerRoute = listenerRoutes(settings.listen, listenerState, this.challenges, this);
    this.responseStages = settings.errorPages ? [errorPages(settings.errorPages, undefined)] : [];
    this.nameByPath = pathNamer(settings, services);
    this.recorder = new Recorder(settings, services);
    this.subRequests = services.resources.use('sub-requests', () => new SubRequests());
    this.budget = useBudget(settings.limits.buffered, services);
    services.ownStages?.attach({
      beginWork: () => this.beginWork(),
      exportLateSpan: (exchange, span) => this.recorder.exportLateSpan(exchange, span),
    });
  }

  begin(exchange: Exchange): void {
    this.active++;
    this.recorder.begin(exchange);
  }

  finish(exchange: Exchange): void {
    this.finished.add(exchange);
  }

  beginSubRequest(child: Exchange, cancel: () => void): () => void {
    this.recorder.beginSubRequest(child);
    const end = this.beginWork(cancel);
    return () => {
      this.recorder.finishSubRequest(child);
      end();
    };
  }

  /** For work that may outlast its request. A shutdown waits for it, and then cancels it or stops waiting. */
  private beginWork(cancel?: () => void): () => void {
    const end = (): void => {
      if (this.subRequests.delete(cancel ?? end)) this.leave();
    };
    this.active++;
    this.subRequests.add(cancel ?? end);
    return end;
  }

  private record(exchange: Exchange): void {
    try {
      this.recorder.finish(exchange);
    } catch (error) {
      this.services.log.error(
        { request_id: exchange.requestId, cause: errorMessage(error) },
        'recording a request failed',
      );
    }
    this.leave();
  }

  private leave(): void {
    if (--this.active === 0 && this.retired) this.services.resources.release();
  }

  retire(): void {
    this.retired = true;
    if (this.active === 0) this.services.resources.release();
  }
}
