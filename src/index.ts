import type { Config } from './config/public-type.js';
import type { Config as ConfigInput } from './config/schema/index.js';
import { resolveSettings } from './config/settings.js';
import { Instance } from './server/instance.js';
import { originOf } from './server/origin.js';
import type { ProgramStages } from './stages/own/types.js';

export { ConfigError } from './config/problems.js';
export {
  type BodyFilter,
  defineStage,
  type StageDefinition,
  type StageHooks,
  type StageLog,
  type StageRequest,
  type StageResponseHead,
} from './stages/own/types.js';
export type { Config, ConfigInput };

export interface ProxyOptions {
  /** Where relative paths in the config start. The default is the working directory. */
  directory?: string;
  /**
   * What `{{env.NAME}}` and the `OTEL_*` settings are read from. The default is `process.env`, which the SDK's exporters
   * always use for their headers, certificates, compression and timeout.
   */
  env?: Readonly<Record<string, string | undefined>>;
  /** Stages that a route's `use` can name as its `module`. They need `workers` to be 1. */
  stages?: ProgramStages;
}

/** A proxy that is listening. */
export interface RunningProxy {
  /** The first listener, such as `http://127.0.0.1:8080`. */
  readonly url: string;
  /** Every listener, in the order of `listen`. */
  readonly urls: readonly string[];
  /** Undefined when `admin` is false. */
  readonly adminUrl: string | undefined;
  /** Where services send OTLP over HTTP. Undefined when `receiver` is off. */
  readonly receiverUrl?: string | undefined;
  /** The same for gRPC. Undefined unless `receiver.grpc` is set. */
  readonly receiverGrpcUrl?: string | undefined;
  /** Runs on another config. Resolves to the keys whose change needs a restart; a bad config rejects and changes nothing. */
  reload(config: Config): Promise<string[]>;
  /** Drains requests, flushes telemetry and closes everything. */
  close(): Promise<void>;
}

/** What `createProxy` gives. Its `reload` takes every form of the config. */
export interface StartedProxy extends RunningProxy {
  reload(config: ConfigInput): Promise<string[]>;
}

/** Starts a proxy. It installs no signal handlers. A bad config rejects with a `ConfigError` that lists every problem. */
export async function createProxy(config: ConfigInput, options: ProxyOptions = {}): Promise<StartedProxy> {
  const { directory = process.cwd(), env = process.env, stages = {} } = options;
  const settings = resolveSettings(config, directory, env);
  const instance = new Instance(settings, { programStages: stages, ownsProcess: false });
  await instance.start();
  const urls = instance.addresses.map((address, index) => originOf(address, settings.listen[index]?.tls !== undefined));
  return {
    url: urls[0] as string,
    urls,
    adminUrl: instance.adminAddress && originOf(instance.adminAddress, false),
    get receiverUrl() {
      const address = instance.receiver?.addresses?.listen;
      return address && originOf(address, false);
    },
    get receiverGrpcUrl() {
      const address = instance.receiver?.addresses?.grpc;
      return address && originOf(address, false);
    },
    reload: (next) => instance.reload(() => resolveSettings(next, directory, env)),
    close: () => instance.stop(),
  };
}
