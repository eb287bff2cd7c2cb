import { parseHttpDate } from '../../http/date.js';
import { findHeader, type HeaderList, headerPairs, indexOfHeader } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import { detach } from '../../memory/detach.js';
import type { Annotation } from '../../request/annotation.js';
import { now } from '../../timing/clock.js';
import type { Content } from './content.js';
import type { Lookup } from './lookup.js';
import { noteOf, type Origin, originOf } from './outcome.js';
import type { Policy } from './policy.js';
import { variantOf } from './vary.js';

/** What an entry's objects and its places in the store's maps take, and what each string does beyond its text. */
const ENTRY_BYTES = 2048;
const STRING_BYTES = 40;

/** A 304 does not change these, because they describe the stored bytes (RFC 9111 §3.2). */
const NOT_UPDATED = new Set(['content-length', 'content-encoding', 'content-range', 'content-digest', 'content-md5']);

export const opaqueTag = (etag: string): string => (etag.startsWith('W/') ? etag.slice(2) : etag);

/** A stored response. Its head never changes: a 304 makes a new entry with the same content. */
export class Entry {
  readonly key: string;
  readonly url: string;
  readonly variant: string;
  readonly etag: string | undefined;
  readonly lastModified: string | undefined;
  /** What If-Modified-Since is compared with, in seconds (RFC 9111 §4.3.2). */
  readonly modified: number;
  /** What it takes in memory beside its content. */
  readonly size: number;
  /** The request that fetched or last validated it. */
  readonly origin: Origin | undefined;
  readonly hitNote: Annotation;
  private readonly received = now();
  private hitLines: HeaderList = [];
  private hitLinesAge = -1;

  /** `head` has only the headers that may be shared. */
  constructor(
    lookup: Lookup,
    readonly head: ResponseHead,
    readonly policy: Policy,
    readonly content: Content,
  ) {
    const { headers } = head;
    // RFC 9110 §6.6.1.
    if (indexOfHeader(headers, 'date') < 0) headers.push('Date', new Date().toUTCString());
    this.key = detach(lookup.key);
    this.url = detach(lookup.url);
    this.variant = detach(variantOf(policy.vary, lookup.headers));
    this.etag = findHeader(headers, 'etag');
    this.lastModified = findHeader(headers, 'last-modified');
    this.modified = parseHttpDate(this.lastModified ?? findHeader(headers, 'date'));
    this.origin = originOf(lookup.request.exchange);
    this.hitNote = noteOf('hit', this.origin);
    const texts = [this.key, this.url, this.variant, head.reason ?? '', ...headers, ...policy.vary, ...policy.withheld];
    this.size = texts.reduce((sum, text) => sum + text.length + STRING_BYTES, ENTRY_BYTES);
  }

  /** In seconds, with a fraction. */
  get age(): number {
    return this.policy.initialAge + (now() - this.received) / 1000;
  }

  /** Whether the request's headers select this variant. */
  matches(headers: HeaderList): boolean {
    return this.policy.vary.length === 0 || variantOf(this.policy.vary, headers) === this.variant;
  }

  /** The Age and Cache-Status lines of a hit, which are made once a second. */
  linesOfHit(age: number): HeaderList {
    const seconds = Math.floor(age);
    if (seconds !== this.hitLinesAge) {
      const ttl = Math.floor(this.policy.lifetime) - seconds;
      this.hitLines = ['Age', String(seconds), 'Cache-Status', `tracegate; hit; ttl=${ttl}`];
      this.hitLinesAge = seconds;
    }
    return this.hitLines;
  }

  /** The request headers that ask whether it is still current (RFC 9111 §4.3.1). */
  get conditions(): HeaderList {
    const { etag, lastModified } = this;
    // A server ignores conditions when its answer would be no success (RFC 9110 §13.2.1).
    if (this.head.status >= 300) return [];
    return [...(etag ? ['If-None-Match', etag] : []), ...(lastModified ? ['If-Modified-Since', lastModified] : [])];
  }

  /** The head that results from a 304, or undefined if the 304 is about another response (RFC 9111 §4.3.4). */
  updatedBy(notModified: HeaderList): ResponseHead | undefined {
    const etag = findHeader(notModified, 'etag');
    const modified = parseHttpDate(findHeader(notModified, 'last-modified'));
    const isAnother =
      etag !== undefined && this.etag !== undefined
        ? opaqueTag(etag) !== opaqueTag(this.etag)
        : this.lastModified !== undefined && modified > this.modified;
    if (isAnother || this.conditions.length === 0) return undefined;
    const updates = headerPairs(notModified).filter(([name]) => !NOT_UPDATED.has(name.toLowerCase()));
    const replaced = new Set(['date', ...updates.map(([name]) => name.toLowerCase())]);
    const kept = headerPairs(this.head.headers).filter(([name]) => !replaced.has(name.toLowerCase()));
    return { ...this.head, headers: [...kept, ...updates].flat() };
  }
}
