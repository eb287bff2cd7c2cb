/** The kinds of single value that the config is made of. */
import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { HOP_BY_HOP, TOKEN } from '../http/headers.js';
import { parseRange, parseUrl, UNIX_PEER } from '../net/address.js';
import { errorMessage } from '../system/errors.js';
import { linearPattern } from '../text/re2.js';
import { either, type Field, parsed, refined, scalar } from './field.js';
import { readSmallFile } from './files.js';
import { Invalid } from './problems.js';
import { parseTemplate, type Template } from './template.js';

export const flag = scalar<boolean>({ type: 'boolean', title: 'true or false' });
export const text = scalar<string>({ type: 'string', title: 'a string' });
export const name = matching('a non-empty line of text', /^(?=.*\S)\P{Cc}+$/u);
export const ratio = scalar<number>({ type: 'number', title: 'a ratio from 0 to 1', minimum: 0, maximum: 1 });
export const positive = scalar<number>({ type: 'number', title: 'a number above 0', exclusiveMinimum: 0 });

/** An object with no required key, or `true` for its defaults, or `false` for off, which resolves to undefined. */
export function switchable<In extends object, Out>(field: Field<In, Out>): Field<In | boolean, Out | undefined> {
  return {
    schema: either(field, flag).schema,
    resolve: (value, at, resolution) =>
      value === false ? undefined : field.resolve(value === true ? ({} as In) : value, at, resolution),
  };
}

export function integer(minimum: number, maximum?: number): Field<number, number> {
  const range = maximum === undefined ? `from ${minimum} up` : `from ${minimum} to ${maximum}`;
  return scalar({ type: 'integer', title: `a whole number ${range}`, minimum, maximum });
}

export function matching(title: string, pattern: RegExp): Field<string, string> {
  return parsed(title, (value) => (pattern.test(value) ? value : undefined));
}

function quantity(value: string, units: Readonly<Record<string, number>>): number | undefined {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([a-z]+)$/i.exec(value) ?? [];
  const result = Object.hasOwn(units, unit) ? Number(amount) * (units[unit] as number) : Number.NaN;
  return result <= Number.MAX_SAFE_INTEGER ? result : undefined;
}

const MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const BYTES = { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, tb: 1e12, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30, tib: 2 ** 40 };

/** In milliseconds. */
export function parseDuration(value: string): number | undefined {
  return quantity(value, MS);
}

export const duration = parsed('a duration with a unit (ms, s, m, h, d), such as "30s"', parseDuration);

/** A duration that a timer waits for. Node's timers overflow after 24 days. */
export const timeout = refined(duration, (ms) => {
  if (ms < 1 || ms > 24 * MS.d) throw new Invalid('expected a duration from 1ms to 24d');
  return Math.round(ms);
});

export const size = parsed('a size with a unit (B, KiB, MiB, GiB), such as "4MiB"', (value) => {
  const bytes = quantity(value.toLowerCase(), BYTES);
  return bytes === undefined ? undefined : Math.floor(bytes);
});

export const cidr = parsed('an IP address or CIDR range, such as "10.0.0.0/8"', (value) =>
  value === UNIX_PEER || parseRange(value) ? value : undefined,
);

export interface Address {
  /** Empty for every interface, IPv4 and IPv6. */
  host: string;
  port: number;
}

export function parseAddress(value: string): Address | undefined {
  const [, v6, host = '', port] = /^(?:(?:\[(.+)\]|([\w.-]*)):)?(\d{1,5})$/.exec(value) ?? [];
  if (port === undefined || Number(port) > 65535 || (v6 !== undefined && isIP(v6) !== 6)) return undefined;
  return { host: v6 ?? host, port: Number(port) };
}

export const address = parsed('an address, such as ":8080" or "127.0.0.1:8080"', parseAddress);

/** Resolves with the scheme in lower case, since libraries choose TLS by comparing it as text. */
export const httpUrl = parsed(
  'an http:// or https:// URL',
  (value) => parseUrl(value, 'http', 'https') && value.replace(/^[^:]+/, (scheme) => scheme.toLowerCase()),
);

export const headerName = matching('a header name', TOKEN);

/** Whether a header belongs to one connection or to the framing, so that no config may set it. */
export function isManagedHeader(name: string): boolean {
  const lower = name.toLowerCase();
  return HOP_BY_HOP.has(lower) || lower === 'content-length' || lower === 'expect';
}

/** It stands between quotes in `WWW-Authenticate`. */
export const realm = matching('plain ASCII text with no quotes', /^[ !#-[\]-~]+$/);

export const method = refined(matching('a method, such as "GET"', /^([a-z][\w-]*|\*)$/i), (value) =>
  value.toUpperCase(),
);

const CONTROL = /[\x00-\x08\x0a-\x1f\x7f]/;

function singleLine(value: string): string {
  if (CONTROL.test(value)) throw new Invalid('a header value cannot hold a line break or another control character');
  return value;
}

export const headerText = refined(text, singleLine);

export const template: Field<string, Template> = {
  schema: { type: 'string', title: 'a template', $comment: 'template' },
  resolve: (value, _path, { env }) => parseTemplate(value, env),
};

export const headerTemplate = refined(template, (parts) => {
  for (const part of parts) singleLine(typeof part === 'string' ? part : part.fallback);
  return parts;
});

export const regex = parsed('a regular expression', (value) => {
  try {
    return new RegExp(value);
  } catch (error) {
    throw new Invalid(errorMessage(error));
  }
});

/** A pattern for RE2, which matches in linear time. */
export const linearRegex = parsed('a regular expression in RE2 syntax', (value) => {
  try {
    linearPattern(value);
  } catch (error) {
    throw new Invalid(`${errorMessage(error)} (RE2 syntax has no look-around or back-references)`);
  }
  return value;
});

export const path = parsed('a path', (value, { directory }) =>
  /^\P{Cc}+$/u.test(value) ? resolve(directory, value) : undefined,
);

/** A path, resolved to the file's text. Files are read once, here, so every worker runs on the same content. */
export const fileText = refined(path, (file, { files }) => {
  files.add(file);
  return readSmallFile(file)
    .toString()
    .replace(/^\ufeff/, '');
});
