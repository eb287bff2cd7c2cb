import { once } from 'node:events';
import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { parseHttpDate } from '../http/date.js';
import type { AcmeResponse, AcmeTransport } from '../internals/acme-transport.js';
import { errorMessage, ignore } from '../system/errors.js';
import { VERSION } from '../system/version.js';

const REQUEST_MS = 30_000;
const MAX_RESPONSE_BYTES = 2 ** 20;

/** The authority is overloaded, or one of its rate limits has been reached. */
export class AuthorityBusy extends Error {
  constructor(
    message: string,
    /** How long it asked to be left alone, in milliseconds; 0 if it did not say. */
    readonly retryAfter: number,
  ) {
    super(message);
  }
}

async function readResponse(response: IncomingMessage): Promise<AcmeResponse> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes > MAX_RESPONSE_BYTES) throw new Error('its answer is larger than 1 MiB');
    chunks.push(chunk);
  }
  const { statusCode: status = 0, headers } = response;
  const text = Buffer.concat(chunks).toString();
  return { status, headers, data: text && headers['content-type']?.includes('json') ? JSON.parse(text) : text };
}

function busy({ status, headers, data }: AcmeResponse): AuthorityBusy {
  const value = String(headers['retry-after']);
  const wait = /^\d+$/.test(value) ? Number(value) * 1000 : parseHttpDate(value) * 1000 - Date.now();
  const detail = typeof data === 'object' && data && 'detail' in data ? `: ${data.detail}` : '';
  return new AuthorityBusy(`the authority answered ${status}${detail}`, Math.max(wait || 0, 0));
}

/** Sends requests to an authority, each with a deadline and no retry. `signal` cancels them. */
export function acmeTransport(ca: string | undefined, signal: AbortSignal): AcmeTransport {
  return async (url, method, json) => {
    // RFC 8555 §6.1 and §6.2.
    const headers = { 'user-agent': `tracegate/${VERSION}`, 'content-type': 'application/jose+json' };
    const { protocol, host } = new URL(url);
    signal.throwIfAborted();
    const request = (protocol === 'https:' ? https : http).request(url, { method, headers, ca, signal, agent: false });
    const timer = setTimeout(() => request.destroy(new Error('it took too long')), REQUEST_MS);
    let response: AcmeResponse;
    try {
      request.on('error', ignore).end(json === undefined ? undefined : JSON.stringify(json));
      response = await readResponse((await once(request, 'response'))[0]);
    } catch (error) {
      signal.throwIfAborted();
      throw new Error(`a request to the authority at ${host} failed: ${errorMessage(error)}`);
    } finally {
      clearTimeout(timer);
      request.destroy();
    }
    if (response.status === 429 || response.status === 503) throw busy(response);
    return response;
  };
}
