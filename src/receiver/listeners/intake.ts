/** What the HTTP and gRPC listeners have in common: who may send, and reading a request within the memory for that. */
import type { IncomingHttpHeaders } from 'node:http';
import type { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import type { Signal } from '../../config/otel-environment.js';
import { hasBearerToken } from '../../http/bearer.js';
import type { Family } from '../../metrics/registry.js';
import { isLoopback, splitAuthority } from '../../net/address.js';
import { errorCode, errorMessage } from '../../system/errors.js';
import { type Encoding, Refusal, type Rejection } from '../otlp/answers.js';
import { jsonToProtobuf } from '../otlp/json.js';
import { MAX_REQUEST_BYTES } from '../otlp/limits.js';
import type { ReceiverContext } from '../settings.js';

/** Names the instance on what it passes on, so that it knows its own requests if `otlp` leads back to it. */
export const FORWARDED_BY = 'tracegate-forwarded-by';

export const MAX_CONNECTIONS = 4096;
export const REQUEST_TIMEOUT_MS = 30_000;

/** The part of `memory` for the requests that are being read. */
const READING_SHARE = 1 / 4;
/** What a piece of a body costs beyond its bytes, so that a trickle of tiny pieces is bounded too. */
const CHUNK_BYTES = 256;
const LOG_EVERY_MS = 60_000;

export class Intake {
  /** The memory that the requests being read take. */
  readingBytes = 0;
  private readonly requests: Family;
  private readonly loggedAt = new Map<string, number>();

  constructor(
    private readonly context: ReceiverContext,
    /** Takes a request in protobuf, or throws a Refusal. */
    private readonly accept: (signal: Signal, request: Buffer) => Rejection,
    /** Is told when spans are refused for want of room, which is not their sender's fault. */
    private readonly onSpansRefused: () => void,
  ) {
    const help = 'Export requests that came to the receiver, by result.';
    this.requests = context.metrics.counter({
      name: 'tracegate_receiver_requests_total',
      help,
      labels: ['signal', 'result'],
    });
  }

  private get maxBytes(): number {
    return Math.min(MAX_REQUEST_BYTES, this.context.settings.memory);
  }

  authorize(headers: IncomingHttpHeaders): void {
    const { token, instanceId } = this.context.settings;
    if (headers[FORWARDED_BY] === instanceId)
      throw new Refusal('forbidden', "the proxy's otlp endpoint leads back to its own receiver");
    if (token) {
      if (!hasBearerToken(headers.authorization, token))
        throw new Refusal('unauthorized', 'send receiver.token as "Authorization: Bearer TOKEN"');
    } else if (headers.origin !== undefined && !isLoopback(splitAuthority(headers.host ?? '').host)) {
      // A site can point its own name at 127.0.0.1 and so have a visitor's browser write here.
      throw new Refusal('forbidden', 'requests from web pages need receiver.token');
    }
  }

  /** `framing` is how many bytes the body has besides its message. After a refusal the rest of the body is discarded. */
  read(body: Readable, framing = 0): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      let chunks: Buffer[] | undefined = [];
      let length = 0;
      let counted = 0;
      const finish = (refusal?: Refusal): void => {
        if (!chunks) return;
        if (refusal) reject(refusal);
        else resolve(Buffer.concat(chunks));
        chunks = undefined;
        this.readingBytes -= counted;
      };
      body.on('data', (chunk: Buffer) => {
        if (!chunks) return;
        chunks.push(chunk);
        length += chunk.length;
        counted += chunk.length + CHUNK_BYTES;
        this.readingBytes += chunk.length + CHUNK_BYTES;
        // A request that is alone may be larger than the share, or it could never be taken.
        const room = this.readingBytes === counted ? 2 * this.maxBytes : this.context.settings.memory * READING_SHARE;
        if (length - framing > this.maxBytes) finish(this.tooLarge());
        else if (this.readingBytes > room) finish(new Refusal('full', 'too many requests are being read at once'));
      });
      const brokenOff = (): void => finish(new Refusal('malformed', 'the request was broken off'));
      body
        .on('end', () => finish())
        .on('error', brokenOff)
        .on('close', brokenOff);
    });
  }

  take(signal: Signal, encoding: Encoding, message: Buffer, gzipped: boolean): Rejection {
    const plain = gzipped ? this.gunzip(message) : message;
    const rejection = this.accept(signal, encoding === 'json' ? jsonToProtobuf(signal, plain) : plain);
    this.requests.with(signal, rejection.message ? 'partial' : 'accepted').add();
    return rejection;
  }

  /** Counts and logs why a request failed, and gives what to answer. */
  refusal(signal: Signal | undefined, error: unknown, peer: string | undefined): Refusal {
    const known = error instanceof Refusal;
    const refusal = known ? error : new Refusal('internal', "the request failed; see the proxy's log");
    this.requests.with(signal ?? '', refusal.reason).add();
    if (signal === 'traces' && refusal.status >= 500) this.onSpansRefused();
    const now = this.context.now();
    if (now - (this.loggedAt.get(refusal.reason) ?? Number.NEGATIVE_INFINITY) >= LOG_EVERY_MS) {
      this.loggedAt.set(refusal.reason, now);
      const fields = { signal, peer, status: refusal.status, reason: errorMessage(error) };
      this.context.log[known ? 'warn' : 'error'](fields, 'the receiver refused a request');
    }
    return refusal;
  }

  private tooLarge(): Refusal {
    return new Refusal(
      'too_large',
      `a request may have ${this.maxBytes} bytes after decompression; send smaller batches`,
    );
  }

  /** Synchronous, so that only one request at a time is in memory at its full size. */
  private gunzip(message: Buffer): Buffer {
    try {
      return gunzipSync(message, { maxOutputLength: this.maxBytes, chunkSize: 64 * 1024 });
    } catch (error) {
      if (errorCode(error) === 'ERR_BUFFER_TOO_LARGE') throw this.tooLarge();
      throw new Refusal('malformed', `invalid gzip: ${errorMessage(error)}`);
    }
  }
}

/** Whether a `Content-Encoding` or a `grpc-encoding` is gzip. Throws for one that OTLP does not have. */
export function isGzip(coding: string | string[] | undefined): boolean {
  const name = String(coding ?? '').toLowerCase();
  if (name !== '' && name !== 'identity' && name !== 'gzip')
    throw new Refusal('unsupported', 'the only compression that is understood is gzip');
  return name === 'gzip';
}
