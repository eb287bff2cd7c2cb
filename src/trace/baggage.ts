// W3C Baggage.
import { TOKEN, trimOws } from '../http/headers.js';

/** The most that the specification's grammar allows, and the size that it has everyone carry. */
const MAX_MEMBERS = 180;
const MAX_BYTES = 8192;

const VALUE = /^[\x21\x23-\x2b\x2d-\x3a\x3c-\x5b\x5d-\x7e]*$/;

function splitPair(text: string): [key: string, value: string | undefined] {
  const equals = text.indexOf('=');
  return equals < 0 ? [trimOws(text), undefined] : [trimOws(text.slice(0, equals)), trimOws(text.slice(equals + 1))];
}

/** The key and still-encoded value of a well-formed `key=value;property;property=value`. */
function parseMember(member: string): [key: string, value: string] | undefined {
  const pairs = member.split(';').map(splitPair);
  const [key, value] = pairs[0] ?? [];
  const wellFormed = pairs.every(([name, text = '']) => TOKEN.test(name) && VALUE.test(text));
  return wellFormed && key !== undefined && value !== undefined ? [key, value] : undefined;
}

/** Drops members that are malformed, not allowed or past the bounds. With none dropped, the header is unchanged. */
export function filterBaggage(header: string | undefined, allowed?: ReadonlySet<string>): string | undefined {
  if (header === undefined) return undefined;
  const kept: string[] = [];
  let bytes = -1;
  for (const member of header.split(',')) {
    const key = parseMember(member)?.[0];
    if (key === undefined || (allowed && !allowed.has(key))) continue;
    if (kept.length === MAX_MEMBERS || bytes + 1 + member.length > MAX_BYTES) continue;
    bytes += 1 + member.length;
    kept.push(member);
  }
  return trimOws(kept.join(',')) || undefined;
}

/** The still-encoded value of the first member with this key. */
export function baggageValue(baggage: string, key: string): string | undefined {
  for (const member of baggage.split(',')) {
    const pair = parseMember(member);
    if (pair?.[0] === key) return pair[1];
  }
  return undefined;
}
