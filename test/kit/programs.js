import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { delimiter, join } from 'node:path';
import { request } from './clients.js';
import { until } from './support.js';

/** The first `name` on PATH whose `--version` matches, since an unrelated program may have the same name. */
export function findProgram(name, version, condaPackage = name) {
  const file = process.env.PATH.split(delimiter)
    .map((folder) => join(folder, name))
    .find((file) => version.test(spawnSync(file, ['--version'], { encoding: 'utf8' }).stdout ?? ''));
  assert.ok(file, `${name} is not on PATH: install ${condaPackage} from conda-forge, as .ci/run does`);
  return file;
}

/** Waits until a started server answers `path` with 200. Fails with its output if it exits first. */
export function answering(program, origin, path) {
  return until(async () => {
    assert.equal(program.child.exitCode, null, `the server exited:\n${program.stdout}${program.stderr}`);
    return (await request(origin, path).catch(() => {}))?.status === 200;
  });
}
