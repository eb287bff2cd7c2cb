/** The commands that run with no file: `--upstream` and `demo`. */
import type { Config } from '../config/schema/index.js';
import type { Settings } from '../config/settings.js';
import { isLoopback } from '../net/address.js';
import type { Instance } from '../server/instance.js';
import { originOf } from '../server/origin.js';
import { SetupError } from '../system/errors.js';
import { openLocally } from '../telemetry/output/open.js';
import type { RunFlags, UpstreamFlags } from './arguments.js';
import { inFlagWords, settingsFromFlags, upstreamConfig, upstreamSettings } from './flag-settings.js';
import { asRequestLines, LINE_FIELDS } from './request-lines.js';
import { type RunHooks, run } from './run.js';
import { painterFor } from './terminal.js';

interface Options extends Pick<RunHooks, 'beforeStop'> {
  /** The User-Agent of the command's own requests, which get no short line. */
  hiddenUserAgent?: string;
  toSettings?(config: Config): Settings;
}

/** Each stream is judged by itself, so that `tracegate ... | jq` gets JSON while the own log stays readable. */
const isForPeople = (stream: NodeJS.WriteStream, { logFormat }: RunFlags): boolean =>
  logFormat ? logFormat === 'pretty' : stream.isTTY === true;

/** Without a token, which no flag sets, the explorer is served only on loopback. */
export function explorerOf({ adminAddress }: Instance): string | undefined {
  return adminAddress && isLoopback(adminAddress.host) ? originOf(adminAddress, false) : undefined;
}

function withLogFormats(config: Config, flags: RunFlags): Config {
  const format = isForPeople(process.stderr, flags) ? 'pretty' : (flags.logFormat ?? config.log?.format);
  const withOwnLog: Config = { ...config, log: { ...config.log, format } };
  if (!isForPeople(process.stdout, flags)) return withOwnLog;
  const routes = config.routes?.map((route) => ({ ...route, accessLog: true }));
  return { ...withOwnLog, routes, accessLog: [{ fields: LINE_FIELDS }] };
}

export async function runWithFlags(config: Config, flags: RunFlags, options: Options): Promise<Instance> {
  const { hiddenUserAgent, toSettings = (whole) => settingsFromFlags(whole, flags) } = options;
  const beforeStart = (instance: Instance): void => {
    if (!isForPeople(process.stdout, flags)) return;
    const lines = { paint: painterFor(process.stdout), explorer: () => explorerOf(instance), hiddenUserAgent };
    instance.openDestination = (settings, log) => {
      const destination = openLocally(settings, log);
      return settings.output === 'stdout' ? asRequestLines(destination, lines) : destination;
    };
  };
  try {
    return await run(() => toSettings(withLogFormats(config, flags)), { ...options, beforeStart });
  } catch (error) {
    if (error instanceof SetupError) error.message = inFlagWords(error.message);
    throw error;
  }
}

function greeting(instance: Instance, { domains }: UpstreamFlags): string {
  const origins = domains?.map((host) => `https://${host}`) ?? instance.addresses.map((one) => originOf(one, false));
  const explorer = explorerOf(instance);
  const metrics = instance.adminAddress && `${originOf(instance.adminAddress, false)}/metrics`;
  const lines = [
    `Proxy     ${origins.join(' ')}`,
    explorer && `Explorer  ${explorer}/`,
    metrics && `Metrics   ${metrics}`,
  ];
  return `${lines.filter(Boolean).join('\n')}\n`;
}

export async function runUpstreams(flags: UpstreamFlags): Promise<void> {
  const toSettings = (config: Config): Settings => upstreamSettings(config, flags);
  const instance = await runWithFlags(upstreamConfig(flags), flags, { toSettings });
  if (isForPeople(process.stderr, flags)) process.stderr.write(greeting(instance, flags));
}
