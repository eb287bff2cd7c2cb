/** A route's `use`: the stages that users write themselves. */
import { isAbsolute, resolve } from 'node:path';
import { perObject } from '../../memory/per-object.js';
import {
  defaulted,
  type Environment,
  type Field,
  list,
  object,
  optional,
  type Resolution,
  refined,
  required,
  shorthand,
} from '../field.js';
import type { Path, Problem } from '../problems.js';
import type { Source } from '../source.js';
import { expandEnvironment } from '../template.js';
import { name, timeout } from '../values.js';

/** A module's file as it was when the config was read. */
export interface ModuleVersion {
  file: string;
  source: string;
}

/** One entry of `use`. Routes that have it from `defaults` share it. */
export interface StageUse {
  /** No other entry that this process has read has the same. */
  id: number;
  module: string;
  /** Where `module` is looked for. */
  directory: string;
  options: Record<string, unknown>;
  timeout: number;
  path: Path;
  /** Where the entry's parts were written, by their path as JSON. Modules load later, and perhaps in a worker. */
  places: Record<string, Pick<Problem, 'file' | 'line' | 'column'>>;
  /** Set before the config is put to work, unless `module` names a stage of the embedding program. */
  version?: ModuleVersion;
}

/** Options beyond this many are reported at what encloses them. */
const MAX_PLACES = 200;

const entriesRead = perObject((_: Resolution): StageUse[] => []);
let lastId = 0;

export const isFilePath = (module: string): boolean => /^\.\.?[\\/]/.test(module) || isAbsolute(module);

const isPlain = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && [Object.prototype, null].includes(Object.getPrototypeOf(value));

/** A copy of the lists and plain objects, with each string passed through `change`. */
export function copyOptions(value: unknown, change = (text: string) => text): unknown {
  if (typeof value === 'string') return change(value);
  if (Array.isArray(value)) return value.map((item) => copyOptions(item, change));
  if (!isPlain(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, copyOptions(item, change)]));
}

/** Other text in double braces may mean something to the stage. */
const withEnvironment = (text: string, env: Environment): string =>
  text.replace(/\{\{\s*env\.[^{}]*\}\}/g, (reference) => expandEnvironment(reference, env));

const options: Field<Readonly<Record<string, unknown>>, Record<string, unknown>> = {
  schema: { type: 'object', title: 'an object' },
  resolve: (value, _path, { env }) =>
    copyOptions(value, (text) => withEnvironment(text, env)) as Record<string, unknown>,
};

const written = object({
  module: required(name, 'A file such as `./tenant.js`, a package, or a stage that was given to `createProxy`.'),
  options: optional(options, "What the stage's `create` gets, checked against the stage's schema."),
  timeout: defaulted(timeout, '10s', 'How long one hook may take, or a filter over one piece.'),
});

const entry = refined(written, (given, resolution, path): StageUse => {
  const { directory, files } = resolution;
  const use = { ...given, options: given.options ?? {}, id: ++lastId, directory, path, places: {} };
  if (isFilePath(use.module)) files.add(resolve(directory, use.module));
  entriesRead(resolution).push(use);
  return use;
});

export const use = list(shorthand(name, entry, (module) => ({ module })));

/** Notes where each entry of `use` stands in its file. */
export function noteStagePlaces({ file, document, resolution }: Source): void {
  if (!document) return;
  for (const { path, options: values, places } of entriesRead(resolution)) {
    const parts: [Path, unknown][] = [[[], { module: '', options: values }]];
    for (const [part, value] of parts) {
      const { line, column } = document.locate({ path: [...path, ...part], message: '' });
      places[JSON.stringify(part.map(String))] = { file, line, column };
      if (typeof value !== 'object' || value === null) continue;
      for (const [key, item] of Object.entries(value).slice(0, MAX_PLACES - parts.length))
        parts.push([[...part, Array.isArray(value) ? Number(key) : key], item]);
    }
  }
}

/** A problem with a part of an entry, at the nearest place that is known. */
export function stageProblem({ path, places }: StageUse, part: Path, message: string): Problem {
  const enclosing = Array.from({ length: part.length + 1 }, (_, depth) =>
    JSON.stringify(part.slice(0, depth).map(String)),
  );
  return { path: [...path, ...part], message, ...enclosing.map((key) => places[key]).findLast(Boolean) };
}
