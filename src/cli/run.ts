import { loadSettings, type Settings } from '../config/settings.js';
import { tuneHeap } from '../internals/heap-flags.js';
import { Instance } from '../server/instance.js';
import { ignore } from '../system/errors.js';
import { FileWatcher } from './watch.js';

/** npm passes a terminal's Ctrl-C on to its child, which has had it already. */
const SAME_SIGNAL_MS = 500;

function reload(instance: Instance, load: () => Settings): void {
  // The instance has logged why it failed.
  instance.reload(load).catch(ignore);
}

export interface RunHooks {
  beforeStart?(instance: Instance): void;
  /** Runs at SIGTERM or SIGINT. */
  beforeStop?(): void;
}

/** Starts an instance that follows the process's signals. */
export async function run(load: () => Settings, hooks: RunHooks = {}): Promise<Instance> {
  const instance = new Instance(load());
  let stoppedAt: number | undefined;
  const stop = (signal: NodeJS.Signals): void => {
    // A second Ctrl-C is somebody who does not want to wait.
    if (signal === 'SIGINT' && stoppedAt !== undefined && Date.now() - stoppedAt > SAME_SIGNAL_MS) process.exit(130);
    stoppedAt ??= Date.now();
    hooks.beforeStop?.();
    // Exiting outright, since a collector that hangs or a pipe that nobody reads would keep the process alive.
    void instance.stop().then(() => process.exit(0));
  };
  process.on('SIGTERM', stop).on('SIGINT', stop);
  process.on('SIGHUP', () => reload(instance, load));
  hooks.beforeStart?.(instance);
  await instance.start();
  tuneHeap();
  return instance;
}

export async function runFile(file: string, watch: boolean): Promise<void> {
  const watcher = watch ? new FileWatcher() : undefined;
  const load = (): Settings => loadSettings(file, process.env, watcher?.followAfresh(file));
  const started = run(load);
  // Watching begins before the start is over, so that an edit made meanwhile is not lost.
  watcher?.start(() => void started.then((instance) => reload(instance, load), ignore));
  await started;
}
