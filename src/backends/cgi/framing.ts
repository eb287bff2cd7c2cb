import { ProxyError } from '../../request/errors.js';
import type { UpstreamRequest } from '../transport.js';
import type { Pair, Variables } from './variables.js';

/** Takes what an application writes to its standard error stream. */
export interface ErrorOutput {
  write(bytes: Buffer): void;
  end(): void;
}

export interface CgiRequest extends UpstreamRequest {
  variables: Variables;
  stderr?: ErrorOutput | undefined;
}

/** Hears what a decoder finds in a reply. `onEnd` or `onFault` comes last. */
export interface ReplyEvents {
  onStdout(bytes: Buffer): void;
  onStderr(bytes: Buffer): void;
  onEnd(): void;
  onFault(error: ProxyError): void;
}

/** How one protocol puts a request and its reply on a connection. */
export interface Framing {
  readonly name: 'scgi' | 'uwsgi' | 'fastcgi';
  /** All that comes before the body, or why the protocol cannot carry these variables. */
  encodeHead(pairs: readonly Pair[]): Buffer | ProxyError;
  /** Unset, the body and the reply are plain bytes, and the end of the connection ends the reply. */
  readonly records?: {
    encodeBody(chunk: Buffer): Buffer[];
    readonly endOfBody: Buffer;
    createDecoder(events: ReplyEvents): { read(chunk: Buffer): void };
  };
}

export function variablesTooLarge(cause: string): ProxyError {
  return new ProxyError('headers_too_large', { cause });
}

export function garbled(cause: string): ProxyError {
  return new ProxyError('http_protocol_error', { cause });
}
