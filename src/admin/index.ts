import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { createGzip, gzip } from 'node:zlib';
import type { AdminSettings } from '../config/schema/index.js';
import { tokens } from '../http/headers.js';
import type { Log } from '../services/log.js';
import { errorMessage, ignore } from '../system/errors.js';
import { expose } from '../telemetry/metrics/exposition.js';
import { coalesced } from '../timing/slices.js';
import { checkOrigin, checkToken } from './access.js';
import { apiRoutes } from './api.js';
import { pageFile } from './page-files.js';
import { Refusal } from './refusal.js';
import type { AdminSource } from './source.js';
import { INTERVAL_MS, Timeline } from './timeline.js';

interface Answer {
  status?: number;
  type: string;
  body: string | Buffer | AsyncIterable<string>;
  headers?: Record<string, string>;
}

const MAX_CONNECTIONS = 256;
const COMPRESS_ABOVE_BYTES = 8192;
/** A scraper that stops reading would keep its copy of the metrics in memory. */
const SEND_TIMEOUT_MS = 30_000;

const TEXT = 'text/plain; charset=utf-8';
const JSON_TYPE = 'application/json; charset=utf-8';

const SAFETY_HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
};

/** A weight of zero, however it is written, refuses a coding (RFC 9110 §12.4.2). */
function acceptsGzip({ headers }: IncomingMessage): boolean {
  const offer = tokens(String(headers['accept-encoding'] ?? '')).find((each) => /^(x-)?gzip\s*(;|$)/.test(each));
  return offer !== undefined && Number(offer.split('q=')[1]) !== 0;
}

/** The admin listener. Its own requests are never traced, counted or access-logged. */
export class Admin {
  private readonly timeline = new Timeline();
  private readonly routes: ReturnType<typeof apiRoutes>;
  private readonly servers: Server[] = [];
  private readonly timer = setInterval(() => this.sample().catch(ignore), INTERVAL_MS).unref();

  constructor(
    private readonly source: AdminSource,
    private readonly log: Log,
  ) {
    this.routes = apiRoutes(source, this.timeline);
  }

  createServer(): Server {
    const server = createServer(
      { requestTimeout: 10_000, headersTimeout: 10_000, connectionsCheckingInterval: 2000 },
      (request, response) => {
        this.serve(request, response).catch(() => response.destroy());
      },
    );
    server.maxConnections = MAX_CONNECTIONS;
    this.servers.push(server);
    return server;
  }

  close(): void {
    clearInterval(this.timer);
    for (const server of this.servers) server.close().closeAllConnections();
  }

  private readonly sample = coalesced(async () => {
    if (this.source.ready) await this.timeline.record(await this.source.metrics(), Date.now());
  });

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const {
      status = 200,
      type,
      body,
      headers,
    } = await this.answer(request).catch((error: unknown) => this.refusal(error, request));
    const isWhole = typeof body === 'string' || Buffer.isBuffer(body);
    const compress = (!isWhole || body.length > COMPRESS_ABOVE_BYTES) && acceptsGzip(request);
    const head = {
      ...SAFETY_HEADERS,
      ...headers,
      ...(compress && { 'content-encoding': 'gzip' }),
      'content-type': type,
    };
    if (!isWhole) {
      response.setTimeout(SEND_TIMEOUT_MS).writeHead(status, head);
      return compress ? pipeline(body, createGzip({ level: 1 }), response) : pipeline(body, response);
    }
    const bytes = compress ? await promisify(gzip)(body, { level: 1 }) : Buffer.from(body);
    response.writeHead(status, { ...head, 'content-length': bytes.length });
    response.end(bytes);
  }

  private async answer(request: IncomingMessage): Promise<Answer> {
    const { source } = this;
    const url = new URL(`http://admin${request.url?.startsWith('/') ? request.url : '/unknown'}`);
    const path = url.pathname;
    const method = request.method === 'HEAD' ? 'GET' : (request.method ?? '');
    const isApi = path.startsWith('/api/');
    if (!isApi && method !== 'GET') throw new Refusal(405, 'method not allowed', { allow: 'GET, HEAD' });
    if (path === '/healthz') return { type: TEXT, body: 'ok\n' };
    if (path === '/readyz')
      return source.ready
        ? { type: TEXT, body: 'ready\n' }
        : { status: 503, type: TEXT, body: source.draining ? 'draining\n' : 'starting\n' };
    if (path === '/metrics') return expose(await source.metrics(), request.headers.accept);

    const settings = source.settings.admin as AdminSettings;
    checkOrigin(request, settings);
    if (!isApi) return pageFile(path);
    checkToken(request, settings);
    const [, collection, id = ''] = /^(\/api\/[^/]+)(?:\/([^/]+))?$/.exec(path) ?? [];
    const handlers = this.routes[id ? `${collection}/:id` : path];
    if (!handlers) throw new Refusal(404, 'not found');
    const handler = handlers[method];
    if (!handler) throw new Refusal(405, 'method not allowed', { allow: Object.keys(handlers).join(', ') });
    const result = await handler({ request, url, id });
    return {
      type: JSON_TYPE,
      body: result instanceof Uint8Array ? Buffer.from(result) : `${JSON.stringify(result)}\n`,
    };
  }

  private refusal(error: unknown, request: IncomingMessage): Answer {
    if (!(error instanceof Refusal)) this.log.error({ cause: errorMessage(error) }, 'an admin request failed');
    const { status, message, headers } =
      error instanceof Refusal ? error : new Refusal(500, 'the request failed; see the log');
    const isApi = request.url?.startsWith('/api/');
    return {
      status,
      headers,
      type: isApi ? JSON_TYPE : TEXT,
      body: `${isApi ? JSON.stringify({ error: message }) : message}\n`,
    };
  }
}
