import * as jsonc from 'jsonc-parser';
import { shown } from '../problems.js';
import { type Fault, MAX_DEPTH, MAX_VALUES, type Parsed, TOO_DEEP, TOO_MANY, Unreadable } from './parsed.js';

const OPTIONS = { allowTrailingComma: true, allowEmptyContent: true };

function syntaxMessage(code: jsonc.ParseErrorCode, found: string): string {
  const name = jsonc.printParseErrorCode(code);
  if (/^['‘’“”]/.test(found)) return 'JSON needs straight double quotes';
  if (found.startsWith('#')) return 'a comment in JSON starts with //';
  if (name === 'InvalidEscapeCharacter') return 'a backslash in a JSON string is written \\\\';
  const words = name.replace(/(?<=[a-z])[A-Z]/g, ' $&').toLowerCase();
  // The text itself is left out where it is a string, which may be a secret.
  const what = found.startsWith('"') ? 'a string' : shown(found.slice(0, 20));
  return `invalid JSON: ${words}, found ${found ? what : 'the end of the file'}`;
}

function plainValue(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

const treeValue = (tree: jsonc.Node | undefined): unknown => tree && jsonc.getNodeValue(tree);

/** JSON with comments and trailing commas. A first pass checks it, so that no tree is built for an absurd file. */
export function parseJson(text: string): Parsed {
  const faults: Fault[] = [];
  const open: Set<string>[] = [];
  let values = 0;
  const count = (offset: number): void => {
    if (++values > MAX_VALUES) throw new Unreadable(offset, TOO_MANY);
  };
  const enter = (offset: number): void => {
    count(offset);
    if (open.push(new Set()) > MAX_DEPTH) throw new Unreadable(offset, TOO_DEEP);
  };
  const leave = (): void => void open.pop();
  const visitor: jsonc.JSONVisitor = {
    onObjectBegin: enter,
    onArrayBegin: enter,
    onObjectEnd: leave,
    onArrayEnd: leave,
    onLiteralValue: (_, offset) => count(offset),
    onObjectProperty(key, offset) {
      if (open.at(-1)?.has(key)) faults.push({ offset, message: `duplicate key ${shown(key)}` });
      open.at(-1)?.add(key);
    },
    onError(code, offset, length) {
      throw new Unreadable(offset, syntaxMessage(code, text.slice(offset, offset + length)));
    },
  };
  jsonc.visit(text, visitor, OPTIONS);

  // The tree is slow to build, and a sound file in plain JSON needs none.
  let tree: jsonc.Node | undefined;
  const parseTree = (): jsonc.Node | undefined => (tree ??= jsonc.parseTree(text, [], OPTIONS));
  return {
    value: plainValue(text) ?? treeValue(parseTree()),
    faults,
    find(path, atKey) {
      const root = parseTree();
      const node = root && jsonc.findNodeAtLocation(root, [...path]);
      return (atKey ? node?.parent : node)?.offset;
    },
  };
}
