/** Turns a file's bytes into a value, and finds where in the file a part of that value stands. */
import { isUtf8 } from 'node:buffer';
import { Invalid, MAX_PROBLEMS, type Problem } from './problems.js';
import { parseJson } from './syntax/json.js';
import { type Parsed, Unreadable } from './syntax/parsed.js';
import { parseYaml } from './syntax/yaml.js';

export interface Document {
  /** Undefined when the syntax is broken, or the file is empty. */
  value: unknown;
  problems: Problem[];
  /** Adds the line and column. */
  locate(problem: Problem): Problem;
}

function decode(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new Invalid('the file is UTF-32 or not text; save it as UTF-8');
  }
  // Without a byte-order mark, UTF-16 shows in the zero half of its first character.
  if ((first === 0xff && second === 0xfe) || second === 0) return new TextDecoder('utf-16le').decode(bytes);
  if ((first === 0xfe && second === 0xff) || first === 0) return new TextDecoder('utf-16be').decode(bytes);
  const text = new TextDecoder().decode(bytes);
  if (isUtf8(bytes)) return text;
  const line = text.slice(0, text.indexOf('\ufffd')).split('\n').length;
  throw new Invalid(`line ${line} is neither UTF-8 nor UTF-16; save the file as UTF-8`);
}

/** Names what pasting from a web page left in a file that does not parse. The parser's own message would not help. */
function pasteDamage(text: string, offset: number): Unreadable | undefined {
  // YAML reads a fence as text, and so may stumble only some lines later.
  const fence = text.search(/^```/m);
  if (fence >= 0) return new Unreadable(fence, 'a Markdown code fence; remove this line');
  const start = offset > 0 ? text.lastIndexOf('\n', offset - 1) + 1 : 0;
  const [line = ''] = text.slice(start).split('\n', 1);
  const space = line.search(/[^\S \t]|\u200b/);
  // Within quotes it is only text.
  if (space < 0 || line.slice(0, space).split('"').length % 2 === 0) return undefined;
  return new Unreadable(start + space, 'a non-breaking or other special space; use a plain one');
}

function parse(text: string, isJson: boolean, mayBeEmpty: boolean): Parsed {
  try {
    const parsed = isJson ? parseJson(text) : parseYaml(text);
    if (parsed.value === undefined && !mayBeEmpty) throw new Invalid('the file is empty; it needs at least "routes"');
    return parsed;
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    return { value: undefined, faults: [pasteDamage(text, error.offset) ?? error], find: () => undefined };
  }
}

function startsOfLines(text: string): number[] {
  const starts = [0];
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) starts.push(at + 1);
  return starts;
}

/** The name decides the syntax, and where it does not, the first character. Throws Invalid for an unreadable file. */
export function readDocument(bytes: Uint8Array, name: string, { mayBeEmpty = false } = {}): Document {
  const text = decode(bytes)
    .replace(/^\ufeff/, '')
    .replace(/\r\n?/g, '\n')
    // DOS editors end a file with Ctrl-Z.
    .replace(/\x1a$/, '');
  const isJson = /\.json[c5]?$/i.test(name) || (!/\.ya?ml$/i.test(name) && /^\s*(\{|\/[/*])/.test(text));
  const { value, faults, find } = parse(text, isJson, mayBeEmpty);

  let lineStarts: number[] | undefined;
  const position = (offset: number): { line: number; column: number } => {
    lineStarts ??= startsOfLines(text);
    // The line is found by bisection, as there may be millions of lines and hundreds of problems.
    let [low, high] = [0, lineStarts.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if ((lineStarts[middle] as number) <= offset) low = middle;
      else high = middle;
    }
    return { line: low + 1, column: Math.max(0, offset - (lineStarts[low] as number)) + 1 };
  };

  return {
    value,
    problems: faults.slice(0, MAX_PROBLEMS).map(({ offset, message }) => ({ path: [], message, ...position(offset) })),
    locate(problem) {
      let offset = find(problem.path, problem.atKey ?? false);
      // A value that came from a default, a short form or an alias is reported at what encloses it.
      for (let depth = problem.path.length - 1; offset === undefined && depth >= 0; depth--) {
        offset = find(problem.path.slice(0, depth), false);
      }
      return { ...problem, ...position(offset ?? 0) };
    },
  };
}
