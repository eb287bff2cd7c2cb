// Processes of the benchmark: started on a core, measured through /proc, and ended by their ids.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT, until } from '../../test/kit/support.js';

export const PROXY_CORE = '0';
export const LOAD_CORE = '1';
export const BOTH_CORES = '0,1';

const PACKAGES = { nginx: 'nginx-light', h2load: 'nghttp2-client', taskset: 'util-linux' };
const PATH = `${process.env.PATH}:/usr/sbin`;
const ENV = { ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('OTEL_'))), PATH };

const directory = mkdtempSync(join(tmpdir(), 'tracegate-bench-'));
const children = new Set();

// nginx's worker reads from it as another user.
chmodSync(directory, 0o755);
process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143));
process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL');
  rmSync(directory, { recursive: true, force: true });
});

/** Stops with advice unless these programs are there, and moves this process to the load's core. */
export function prepare(...programs) {
  const missing = ['taskset', ...programs].filter(
    (name) => !PATH.split(':').some((folder) => existsSync(join(folder, name))),
  );
  if (missing.length > 0) {
    console.error(
      `Install the peers first: apt-get install ${missing.map((name) => PACKAGES[name] ?? name).join(' ')}`,
    );
    process.exit(1);
  }
  execFileSync('taskset', ['-a', '-p', '-c', LOAD_CORE, String(process.pid)]);
  console.log(`${cpus()[0].model}, ${cpus().length} cores, Node ${process.version}\n`);
}

export function installPeers() {
  const cwd = join(ROOT, 'bench');
  if (!existsSync(join(cwd, 'node_modules'))) spawnSync('npm', ['ci', '--ignore-scripts'], { cwd, stdio: 'inherit' });
}

/** The path of a file in the run's directory, written if there is content. */
export function file(name, content) {
  if (content !== undefined) writeFileSync(join(directory, name), content);
  return join(directory, name);
}

export function start(cores, command, { env, stdout = 'pipe' } = {}) {
  const child = spawn('taskset', ['-c', cores, ...command.map(String)], {
    env: { ...ENV, ...env },
    stdio: ['ignore', stdout, 'pipe'],
  });
  const program = {
    child,
    pid: child.pid,
    output: '',
    exited: once(child, 'close').finally(() => children.delete(child)),
  };
  for (const stream of [child.stdout, child.stderr]) {
    stream?.on('data', (text) => {
      program.output = (program.output + text).slice(-20_000);
    });
  }
  program.stop = (signal = 'SIGTERM') => {
    child.kill(signal);
    return program.exited;
  };
  children.add(child);
  return program;
}

/** Starts a server, and waits until its port takes connections. */
export async function serve(cores, port, command, options) {
  const program = start(cores, command, options);
  await until(() => {
    if (program.child.exitCode !== null) throw new Error(`${command[0]} exited: ${program.output}`);
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => false,
    );
  });
  return Object.assign(program, { port, url: `http://127.0.0.1:${port}` });
}

/** A process and its children. */
export function family(pid) {
  const offspring = spawnSync('ps', ['-o', 'pid=', '--ppid', String(pid)], { encoding: 'utf8' }).stdout;
  return [pid, ...offspring.split(/\s+/).filter(Boolean).map(Number)];
}

const total = (pid, read) => family(pid).reduce((sum, id) => sum + read(id), 0);

/** User and system time of a process and its children. The kernel counts in hundredths. */
export function cpuSeconds(pid) {
  return total(pid, (id) => {
    const fields = readFileSync(`/proc/${id}/stat`, 'utf8').split(') ')[1].split(' ');
    return (Number(fields[11]) + Number(fields[12])) / 100;
  });
}

/** `VmRSS` is the resident memory now, `VmHWM` its peak. */
export function memoryMiB(pid, field = 'VmRSS') {
  return total(
    pid,
    (id) => Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${id}/status`, 'utf8'))[1]) / 1024,
  );
}
