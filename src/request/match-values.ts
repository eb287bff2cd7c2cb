/**
 * The headers, query parameters and cookies that `match` tests. Backends differ in how they read these too, so each
 * comes with the other readings that the router has to allow for.
 */
import { formDecode, fromWire, HOP_BY_HOP, headerPairs, tokens, trimOws } from '../http/headers.js';
import type { RouteRequest } from './exchange.js';

export interface Values {
  /** The values under the very name, which decide the route. */
  given: string[];
  /** What a backend could take in their place, such as a value under another spelling of the name. */
  others: string[];
  /** Whether a backend could see no value even though one is given. */
  mayVanish: boolean;
  /** Whether some pairs were left unread, so that any value may be among them. */
  partial?: boolean;
}

type Pair = [name: string, value: string];

/** CGI merges `-` and `_`, PHP merges `.` and spaces with them and reads `a[]` as `a`, and ASP.NET ignores case. */
function looseName(name: string): string {
  const [stem = ''] = name.split('\0', 1);
  const bracket = stem.indexOf('[');
  return (bracket > 0 && stem.includes(']', bracket) ? stem.slice(0, bracket) : stem)
    .trim()
    .toLowerCase()
    .replace(/[-. []/g, '_');
}

/** Name and value pairs, indexed so that a lookup also finds the spellings that a backend could take for the name. */
class Pairs {
  private readonly byLooseName = new Map<string, { name: string; value: string; given: boolean }[]>();

  /** `others` are the pairs that only another way of parsing finds. */
  constructor(given: Pair[], others: Pair[] = []) {
    for (const pairs of [given, others]) {
      for (const [name, value] of pairs) {
        const key = looseName(name);
        if (!this.byLooseName.has(key)) this.byLooseName.set(key, []);
        this.byLooseName.get(key)?.push({ name, value: fromWire(value), given: pairs === given });
      }
    }
  }

  get(name: string): Values {
    const values: Values = { given: [], others: [], mayVanish: false };
    for (const entry of this.byLooseName.get(looseName(name)) ?? []) {
      (entry.given && entry.name === name ? values.given : values.others).push(entry.value);
    }
    return values;
  }
}

function pairsOf(pieces: string[], decode: (text: string) => string): Pair[] {
  return pieces.filter(Boolean).map((piece) => {
    const equals = piece.indexOf('=');
    return equals < 0 ? [decode(piece), ''] : [decode(piece.slice(0, equals)), decode(piece.slice(equals + 1))];
  });
}

/** This bounds the work for one request. Many backends also drop the parameters past it without an error. */
const MAX_PAIRS = 1000;

const exceedsPairs = (text: string, separators: RegExp): boolean =>
  text.split(separators, MAX_PAIRS + 1).length > MAX_PAIRS;

/** The values of one request. Each kind is parsed when a route first asks for it. Names are bytes, and values text. */
export class RequestValues {
  private headers: Pairs | undefined;
  private parameters: Pairs | undefined;
  private cookies: Pairs | undefined;
  private partialQuery = false;
  private partialCookies = false;

  constructor(readonly request: RouteRequest) {}

  header(lowerName: string): Values {
    const { request } = this;
    if (lowerName === 'host') return { given: [request.authority], others: [], mayVanish: false };
    // The proxy believes these only from a trusted proxy, and drops them otherwise.
    if (!request.viaTrustedProxy && (lowerName === 'forwarded' || lowerName.startsWith('x-forwarded-'))) {
      return { given: [], others: [], mayVanish: false };
    }
    this.headers ??= new Pairs(headerPairs(request.lines).map(([name, value]) => [name.toLowerCase(), value]));
    const values = this.headers.get(lowerName);
    if (values.given.length > 1) values.others.push(values.given.join(lowerName === 'cookie' ? '; ' : ', '));
    return { ...values, mayVanish: this.isDropped(lowerName) };
  }

  parameter(name: string): Values {
    if (!this.parameters) {
      const { query } = this.request;
      const pieces = query.split('&', MAX_PAIRS);
      this.partialQuery = exceedsPairs(query, /[&;#]/);
      // Some parsers also split at `;`, and most stop at `#`.
      const split = this.partialQuery ? [] : pieces.filter((piece) => /[;#]/.test(piece));
      const others = split.flatMap((piece) => [piece.split('#', 1)[0] ?? '', ...piece.split(/[;#]/)]);
      this.parameters = new Pairs(pairsOf(pieces, formDecode), pairsOf(others, formDecode));
    }
    return { ...this.parameters.get(name), mayVanish: this.request.query.includes('#'), partial: this.partialQuery };
  }

  cookie(name: string): Values {
    if (!this.cookies) {
      const header = this.request.header('cookie') ?? '';
      const pieces = header.split(';', MAX_PAIRS).map(trimOws);
      this.partialCookies = exceedsPairs(header, /; ?|[, \t]/);
      const given = pairsOf(pieces, trimOws);
      // Some parsers also split at commas and spaces, and some decode names.
      const inner = pairsOf(
        this.partialCookies ? [] : pieces.flatMap((piece) => piece.split(/[, \t]/).slice(1)),
        trimOws,
      );
      const decoded = given.filter(([key]) => key.includes('%')).map(([key, value]): Pair => [formDecode(key), value]);
      this.cookies = new Pairs(given, [...inner, ...decoded]);
    }
    return { ...this.cookies.get(name), mayVanish: this.isDropped('cookie'), partial: this.partialCookies };
  }

  /** A header that `Connection` names does not reach the backend (RFC 9110 §7.6.1). */
  private isDropped(lowerName: string): boolean {
    const connection = this.request.header('connection');
    return connection !== undefined && !HOP_BY_HOP.has(lowerName) && tokens(connection).includes(lowerName);
  }
}
