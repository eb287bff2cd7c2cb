// W3C Trace Context Level 2. OpenTelemetry's propagator is not used: it loses the random flag, and it trims or drops
// `tracestate` members that Level 2 allows.
import { trimOws } from '../../http/headers.js';
import type { Format, Outgoing } from '../format.js';

const SAMPLED = 0x01;
const RANDOM = 0x02;
const FLAGS_IN_HEX = ['00', '01', '02', '03'];
export const MAX_MEMBERS = 32;

// A later version may append fields. A comma there means that the header came twice, which is invalid.
const TRACEPARENT = /^(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-[^,]*)?$/;
const MEMBER = /^([a-z0-9][a-z0-9_\-*/@]{0,255})=[\x20-\x2b\x2d-\x3c\x3e-\x7e]{1,256}$/;

/** The header as it came, less empty members and repeats of a key. Undefined when it has no member or a malformed one. */
function validState(header: string | undefined): string | undefined {
  if (header === undefined) return undefined;
  const written = header.split(',');
  const members = written.map(trimOws).filter(Boolean);
  if (members.length === 0 || members.length > MAX_MEMBERS) return undefined;
  const byKey = new Map<string, string>();
  for (const member of members) {
    const key = MEMBER.exec(member)?.[1];
    if (key === undefined) return undefined;
    if (!byKey.has(key)) byKey.set(key, member);
  }
  return byKey.size === written.length ? header : [...byKey.values()].join(',');
}

export function traceFlags(context: Outgoing): number {
  return (context.sampled ? SAMPLED : 0) | (context.random ? RANDOM : 0);
}

export function traceparent(context: Outgoing, spanId: string): string {
  // A template would give a tree of pieces, which V8 must flatten the slow way when the header is checked.
  return ['00', context.traceId, spanId, FLAGS_IN_HEX[traceFlags(context)]].join('-');
}

export const w3c: Format = {
  headers: ['traceparent', 'tracestate'],

  extract(header) {
    const value = header('traceparent');
    if (value === undefined) return undefined;
    const match = TRACEPARENT.exec(value);
    if (!match || (match[1] === '00' && match[5] !== undefined)) return 'invalid';
    const flags = Number.parseInt(match[4] as string, 16);
    return {
      traceId: match[2],
      spanId: match[3],
      sampled: (flags & SAMPLED) !== 0,
      random: (flags & RANDOM) !== 0,
      extra: validState(header('tracestate')),
    };
  },

  inject(out, context, spanId, state) {
    out.push('traceparent', traceparent(context, spanId));
    if (state !== undefined) out.push('tracestate', state);
  },
};
