import type { Annotation } from '../../request/annotation.js';

const PREFIX = 'jwt.';
/** A longer value counts as missing. Cutting it could turn one name into another. */
const MAX_VALUE_BYTES = 8 * 1024;

/** About how much memory a token's claims take once they are parsed. */
export const parsedBytes = (token: string): number => token.length * 4;

/** Follows a dotted path. A name may have dots itself, as in `https://example.com/roles`, so the longest is tried first. */
function find(value: unknown, path: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined;
  for (let end = path.length; end > 0; end = path.lastIndexOf('.', end - 1)) {
    const name = path.slice(0, end);
    if (!Object.hasOwn(value, name)) continue;
    const member: unknown = Reflect.get(value, name);
    const found = end === path.length ? member : find(member, path.slice(end + 1));
    if (found !== undefined) return found;
  }
  return undefined;
}

const plain = (value: unknown): string => (typeof value === 'string' ? value : JSON.stringify(value));

/** A comma inside an item is encoded, so that one group cannot pass for two. */
const listed = (items: unknown[]): string => items.map((item) => plain(item).replaceAll(',', '%2C')).join(',');

/** The claims of a verified token, as `{{jwt.*}}` variables. The token itself is not kept. */
export class Claims implements Annotation {
  readonly bytes: number;

  constructor(
    private readonly payload: object,
    token: string,
  ) {
    this.bytes = parsedBytes(token);
  }

  text(path: string): string | undefined {
    const value = find(this.payload, path);
    if (value === undefined || value === null) return undefined;
    try {
      const text = Array.isArray(value) ? listed(value) : plain(value);
      return Buffer.byteLength(text) <= MAX_VALUE_BYTES ? text : undefined;
    } catch {
      // JSON.parse takes deeper nesting than JSON.stringify has stack for.
      return undefined;
    }
  }

  variable(name: string): string | undefined {
    return name.startsWith(PREFIX) ? this.text(name.slice(PREFIX.length)) : undefined;
  }
}
