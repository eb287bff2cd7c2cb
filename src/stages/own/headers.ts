import { foldedName, type HeaderList, HOP_BY_HOP, headerPairs } from '../../http/headers.js';

/** These belong to one connection or to the framing of a message, so a stage's edits to them have no effect. */
const FRAMING = new Set([...HOP_BY_HOP, 'content-length', 'expect', 'trailer']);
/** `Headers` lets through control characters that HTTP does not. */
const CONTROL = /[\x00-\x08\x0a-\x1f\x7f]/;

/** These describe the bytes that a server sent, and are untrue once those are decoded or filtered. */
export const ABOUT_BYTES = [
  'etag',
  'last-modified',
  'accept-ranges',
  'content-md5',
  'digest',
  'content-digest',
  'repr-digest',
];

/** The lines of the headers that `wanted` picks, without those of the framing. Throws for a value that cannot be sent. */
export function linesOf(headers: Headers, wanted = (_name: string) => true): HeaderList {
  const lines: HeaderList = [];
  for (const [name, value] of headers) {
    if (!wanted(name) || FRAMING.has(foldedName(name))) continue;
    if (CONTROL.test(value)) throw new TypeError(`the header "${name}" has a control character`);
    lines.push(name, value);
  }
  return lines;
}

/** `Headers` over a list of lines. Only the names that a stage edits are written back, so other lines stay as they came. */
export class EditedHeaders {
  readonly headers: Headers = new Headers();
  /** The lower-case names that have been edited. */
  readonly edited = new Set<string>();
  /** The names whose other spellings must go too. */
  private readonly replaced = new Set<string>();

  constructor(lines: HeaderList) {
    const { headers } = this;
    for (const [name, value] of headerPairs(lines)) if (!name.startsWith(':')) headers.append(name, value);
    // Comparing values afterwards would miss the removal of a header that came only in another spelling.
    for (const method of ['append', 'set', 'delete'] as const) {
      const value = (...args: [string, string]): void => {
        Reflect.apply(Headers.prototype[method], headers, args);
        const name = String(args[0]).toLowerCase();
        if (FRAMING.has(foldedName(name))) return;
        this.edited.add(name);
        if (method !== 'append') this.replaced.add(method === 'set' ? foldedName(name) : name);
      };
      Object.defineProperty(headers, method, { value });
    }
  }

  /** CGI-style backends read `X_Tenant` as `X-Tenant`, so in a request those go with it. */
  writeTo(lines: HeaderList, message: 'request' | 'response'): void {
    const { edited, replaced } = this;
    if (edited.size === 0) return;
    const added = linesOf(this.headers, (name) => edited.has(name));
    for (let i = lines.length - 2; i >= 0; i -= 2) {
      const name = (lines[i] as string).toLowerCase();
      if (edited.has(name) || (message === 'request' && replaced.has(foldedName(name)))) lines.splice(i, 2);
    }
    lines.push(...added);
  }
}
