/**
 * The member of `tracestate` that says: record this trace, but whether it is exported is decided later. SDKs copy
 * `tracestate` into every span, so the receiver can tell such spans from all others without being told of each request.
 *
 * Its value is `u` and the number of the `trace.keep` that applies. Where an untrusted client chose the trace id, a dot
 * and a random id follow. The request is then decided alone, so the client can neither join a kept trace nor hold back
 * somebody else's. A mirror gets `m` in the place of `u`: its spans are exported with the trace, but never get it kept.
 */
import { MAX_MEMBERS } from './formats/w3c.js';
import { newSpanId } from './ids.js';

const KEY = 'tracegate';
const MEMBER = /(?:^|,)[ \t]*tracegate=([um]\d{1,5}(?:\.[0-9a-f]{16})?)[ \t]*(?:,|$)/;

export function markerIn(state: string | undefined): string | undefined {
  return state ? MEMBER.exec(state)?.[1] : undefined;
}

export function newMarker(rule: number, alone: boolean): string {
  return alone ? `u${rule}.${newSpanId()}` : `u${rule}`;
}

export const mirrorMarker = (marker: string): string => `m${marker.slice(1)}`;

export const isMirrored = (marker: string | undefined): boolean => marker?.[0] === 'm';

export const ruleOfMarker = (marker: string): number => Number.parseInt(marker.slice(1), 10);

/** Names the spans that are kept or dropped together. */
export function decisionKey(traceId: string, marker: string | undefined): string {
  const dot = marker?.indexOf('.') ?? -1;
  return dot < 0 ? traceId : traceId + marker?.slice(dot);
}

/** As W3C asks, the new member goes first, and the last ones give way if there are too many. */
export function withMarker(state: string | undefined, marker: string): string {
  if (!state) return `${KEY}=${marker}`;
  const others = state.split(',').filter((member) => !member.trimStart().startsWith(`${KEY}=`));
  return [`${KEY}=${marker}`, ...others].slice(0, MAX_MEMBERS).join(',');
}
