/** OTLP over HTTP, in protobuf or JSON. */
import { type Agent, request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import type * as Http from '@opentelemetry/otlp-exporter-base/node-http';
import { parseHttpDate } from '../../http/date.js';
import { errorCode, errorMessage } from '../../system/errors.js';
import { lazy } from '../../system/lazy.js';
import { MAX_TIMER_MS } from '../../timing/clock.js';
import { type PartialSuccess, readErrorText, readPartialSuccess } from './responses.js';
import { ExportError, type SenderSettings, sharedOptions, type Transport, USER_AGENT } from './transport.js';

const sdk = lazy<typeof Http>('@opentelemetry/otlp-exporter-base/node-http');

const RETRYABLE_STATUSES = new Set([429, 502, 503, 504]);
/** The failures of a connection that may pass. A refused certificate is not among them. */
const RETRYABLE_CODES = /^E(CONN(RESET|REFUSED|ABORTED)|PIPE|TIMEDOUT|AI_AGAIN|NOTFOUND|(NET|HOST)UNREACH)$/;
const MAX_RESPONSE_BYTES = 4 * 1024 * 1024;

/** `Retry-After` is a number of seconds or a date (RFC 9110 §10.2.3). */
function retryAfter(header = ''): number {
  const wait = /^[\d.+-]+$/.test(header) ? Number(header) * 1000 : parseHttpDate(header) * 1000 - Date.now();
  return Math.max(wait || 0, 0);
}

/** Empty when the body is broken off, too large or badly compressed, so that the status alone decides. */
async function readBody(response: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of response as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_RESPONSE_BYTES) return Buffer.alloc(0);
      chunks.push(chunk);
    }
    const body = Buffer.concat(chunks);
    if (response.headers['content-encoding'] !== 'gzip') return body;
    return await promisify(gunzip)(body, { maxOutputLength: MAX_RESPONSE_BYTES });
  } catch {
    return Buffer.alloc(0);
  }
}

function interpret({ statusCode = 0, headers }: IncomingMessage, body: Buffer): PartialSuccess {
  if (statusCode >= 200 && statusCode < 300) return readPartialSuccess(body);
  const text = readErrorText(body, headers['content-type']).trim();
  throw new ExportError(
    `the collector answered ${statusCode}${text && `: ${text}`}`,
    RETRYABLE_STATUSES.has(statusCode),
    retryAfter(headers['retry-after']),
    text !== '',
  );
}

export function httpTransport(settings: SenderSettings): Transport {
  const { signal, protocol, headers, tls } = settings;
  const contentType = protocol === 'http/json' ? 'application/json' : 'application/x-protobuf';
  const options = sdk().convertLegacyHttpOptions(
    {
      ...sharedOptions(settings),
      headers: Object.fromEntries(headers),
      httpAgentOptions: tls && { keepAlive: true, ...tls },
    },
    signal.toUpperCase(),
    `v1/${signal}`,
    { 'Content-Type': contentType },
  );
  const url = new URL(options.url);
  const compressed = options.compression === 'gzip';
  let connections: Agent | Promise<Agent> | undefined;
  let closed = false;

  async function post(request: Uint8Array, deadline: AbortSignal): Promise<IncomingMessage> {
    connections ??= options.agentFactory(url.protocol);
    const agent = await connections;
    const body = compressed ? await promisify(gzip)(request) : request;
    const headers = {
      'User-Agent': USER_AGENT,
      ...(await options.headers()),
      ...(compressed && { 'Content-Encoding': 'gzip' }),
    };
    if (closed) throw new Error('the exporter is closed');
    const open = url.protocol === 'https:' ? httpsRequest : httpRequest;
    return new Promise((resolve, reject) => {
      open(url, { method: 'POST', agent, headers, signal: deadline }, resolve).on('error', reject).end(body);
    });
  }

  return {
    timeout: options.timeoutMillis,
    headerValues: async () => Object.values(await options.headers()).filter((value) => value !== contentType),
    async send(request, timeout) {
      // The deadline covers the whole answer, or one that trickles would hold its place in the queue for ever.
      const deadline = new AbortController();
      const timer = setTimeout(() => deadline.abort(), Math.min(timeout, MAX_TIMER_MS)).unref();
      try {
        const response = await post(request, deadline.signal);
        const body = await readBody(response);
        deadline.signal.throwIfAborted();
        return interpret(response, body);
      } catch (error) {
        if (error instanceof ExportError) throw error;
        if (deadline.signal.aborted) throw new ExportError('the collector did not finish its answer in time', true);
        throw new ExportError(errorMessage(error), RETRYABLE_CODES.test(errorCode(error) ?? ''));
      } finally {
        clearTimeout(timer);
      }
    },
    close() {
      closed = true;
      void Promise.resolve(connections).then((agent) => agent?.destroy());
    },
  };
}
