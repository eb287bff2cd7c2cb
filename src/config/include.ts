/** Reads the files that `include` names. */
import { realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, relative } from 'node:path';
import { systemReason } from '../system/errors.js';
import { readDocument } from './document.js';
import { readSmallFile } from './files.js';
import { Invalid, MAX_PROBLEMS, shown, suggestion } from './problems.js';
import type { IncludedFiles } from './schema/include.js';
import { type PlacedRoute, placedRoutes, type Source } from './source.js';
import { validateRoutes } from './validate.js';

const MAX_FILES = 1000;
const MAX_BYTES = 16 * 2 ** 20;
const MAX_VALUES = 500_000;

/** The path without links, by which a file that is named twice is known. */
function identify(file: string): string {
  try {
    const stats = statSync(file);
    if (stats.isDirectory()) throw new Error('it is a directory; name its files with a pattern, such as "*.yaml"');
    // Reading a pipe would wait for ever.
    if (!stats.isFile()) throw new Error('it is not a regular file');
    return realpathSync(file);
  } catch (error) {
    throw new Invalid(`cannot read ${file}: ${systemReason(error)}`);
  }
}

function countValues(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 1;
  return Object.values(value).reduce((sum: number, item) => sum + countValues(item), 1);
}

function routesIn(value: unknown, source: Source): PlacedRoute[] {
  const { problems } = source.resolution;
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    problems.push({ path: [], message: `expected an object with "routes", got ${shown(value)}` });
    return [];
  }
  const { routes, $schema: _forEditors, ...others } = value as Record<string, unknown>;
  for (const key of Object.keys(others).slice(0, MAX_PROBLEMS)) {
    const message = `an included file holds only "routes"${suggestion(key, ['routes'])}`;
    problems.push({ path: [key], atKey: true, message });
  }
  return routes === undefined ? [] : placedRoutes(validateRoutes(routes, source.resolution), source);
}

function readSource(file: string, bytes: Buffer, main: Source): Source {
  const source: Source = {
    file: main.file === undefined || isAbsolute(main.file) ? file : relative('.', file),
    document: undefined,
    resolution: { ...main.resolution, directory: dirname(file), problems: [], warnings: [], broken: new Set() },
  };
  try {
    source.document = readDocument(bytes, file, { mayBeEmpty: true });
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    source.resolution.problems.push({ path: [], message: error.message });
  }
  return source;
}

/** A route can bring out a problem of `defaults`, which belongs to the main file and is reported once. */
function moveProblemsOfDefaults({ resolution }: Source, main: Source): void {
  const { problems } = main.resolution;
  resolution.problems = resolution.problems.filter((problem) => {
    if (problem.path[0] !== 'defaults' || problem.atKey) return true;
    if (!problems.some(({ message }) => message === problem.message)) problems.push(problem);
    return false;
  });
}

/** The included files and their routes: pattern by pattern, and by name within a pattern. Each file is read once. */
export function readIncludes(
  patterns: readonly (IncludedFiles | undefined)[],
  main: Source,
): { sources: Source[]; routes: PlacedRoute[] } {
  const sources: Source[] = [];
  const routes: PlacedRoute[][] = [];
  // A pattern such as `*.yaml` finds the main file too.
  const mainIsFile = patterns.length > 0 && main.file && statSync(main.file, { throwIfNoEntry: false })?.isFile();
  const seen = new Set(mainIsFile ? [identify(main.file as string)] : []);
  const total = { bytes: 0, values: 0, problems: 0 };

  /** Returns the bound that the file has passed, if any. */
  function add(file: string): string | undefined {
    const identity = identify(file);
    if (seen.has(identity)) return undefined;
    seen.add(identity);
    if (sources.length === MAX_FILES) return 'more than 1,000 files are included';
    const bytes = readSmallFile(file);
    total.bytes += bytes.length;
    if (total.bytes > MAX_BYTES) return 'the included files are larger than 16 MiB in all';
    const source = readSource(file, bytes, main);
    const value = source.document?.value;
    total.values += countValues(value);
    if (total.values > MAX_VALUES) return 'the included files have more than 500,000 values in all';
    sources.push(source);
    if (value !== undefined) routes.push(routesIn(value, source));
    moveProblemsOfDefaults(source, main);
    total.problems += source.resolution.problems.length;
    return undefined;
  }

  for (const { file, path } of patterns.flatMap((one) => one?.files.map((file) => ({ file, path: one.path })) ?? [])) {
    try {
      const bound = add(file);
      if (bound) main.resolution.problems.push({ path, message: bound });
      if (bound || total.problems >= MAX_PROBLEMS) break;
    } catch (error) {
      if (!(error instanceof Invalid)) throw error;
      main.resolution.problems.push({ path, message: error.message });
    }
  }
  return { sources, routes: routes.flat() };
}
