import type { IncomingMessage } from 'node:http';
import type { Overview, RequestDetail, RequestPage, TraceView } from '../api/types.js';
import { percentDecode } from '../http/headers.js';
import { asLogLevel, LOG_LEVELS, type LogLevel } from '../services/log.js';
import { VERSION } from '../system/version.js';
import { type RequestQuery, requestKey } from '../telemetry/recent/store.js';
import { purgeCache } from './purge.js';
import { ITEM_ID, parseQuery, parseTraceId } from './query.js';
import { Refusal } from './refusal.js';
import { type AdminSource, health } from './source.js';
import type { Timeline } from './timeline.js';
import { listItems, serviceMap, traceView, withCause } from './traces.js';

const MAX_TRACE_REQUESTS = 200;
const MAX_BODY_BYTES = 1024;

interface ApiCall {
  request: IncomingMessage;
  url: URL;
  /** What stood in the place of the route's `:id`. */
  id: string;
}

type Handler = (call: ApiCall) => unknown;

/** `{"level": "debug"}`, or the bare word. */
async function readLevel(request: IncomingMessage): Promise<LogLevel> {
  let text = '';
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    text += chunk;
    if (text.length > MAX_BODY_BYTES) throw new Refusal(413, 'the body is too large', { connection: 'close' });
  }
  const word = /^\{\s*"level"\s*:\s*"(\w+)"\s*\}$|^"?(\w+)"?$/.exec(text.trim());
  const level = asLogLevel(word?.[1] ?? word?.[2] ?? '');
  if (!level) throw new Refusal(400, `level: expected {"level": "..."} with one of ${LOG_LEVELS.join(', ')}`);
  return level;
}

/** The handlers of /api, by path and method. What they return is sent as JSON; bytes are JSON already. */
export function apiRoutes(source: AdminSource, timeline: Timeline): Record<string, Partial<Record<string, Handler>>> {
  function find(query: RequestQuery): Promise<RequestDetail[]> {
    if (!source.settings.admin?.requests) throw new Refusal(404, 'the request store is off (admin.requests)');
    return source.requests(query);
  }

  async function listRequests({ url }: ApiCall): Promise<RequestPage> {
    const query = parseQuery(url.searchParams);
    // Workers answer at different moments. A common upper edge keeps one's newer entries from hiding another's.
    const before = query.before ?? (source.settings.workers > 1 ? requestKey((Date.now() + 1) * 1000, 0) : undefined);
    const found = await find({ ...query, before, limit: query.limit + 1 });
    const items = await listItems(source, found.slice(0, query.limit));
    return { items, nextCursor: (found.length > query.limit && items.at(-1)?.id) || null };
  }

  async function showRequest({ id }: ApiCall): Promise<RequestDetail> {
    const [stored] = ITEM_ID.test(id) ? await find({ id, limit: 1 }) : [];
    const [detail] = stored ? [stored] : await find({ requestId: percentDecode(id), limit: 1 });
    if (!detail) throw new Refusal(404, 'no such request is in the store');
    return withCause(source, detail);
  }

  async function showTrace({ id }: ApiCall): Promise<TraceView | Uint8Array> {
    const traceId = parseTraceId(id);
    if (!traceId) throw new Refusal(400, 'traceId: expected 32 hex digits');
    const found = await find({ traceId, limit: MAX_TRACE_REQUESTS });
    found.sort((a, b) => (a.spans[0]?.start ?? 0) - (b.spans[0]?.start ?? 0));
    return traceView(source, traceId, found);
  }

  function overview(): Overview {
    const { admin, resource } = source.settings;
    return {
      service: resource['service.name'],
      version: VERSION,
      store: admin?.requests !== undefined,
      receiver: source.receiver?.where,
      traceLink: admin?.traceLink,
      ...timeline.view(),
    };
  }

  async function setLevel({ request }: ApiCall): Promise<{ level: LogLevel }> {
    await source.setLogLevel(await readLevel(request));
    return { level: source.logLevel };
  }

  return {
    '/api/health': { GET: () => health(source) },
    '/api/overview': { GET: overview },
    '/api/requests': { GET: listRequests },
    '/api/requests/:id': { GET: showRequest },
    '/api/services': { GET: () => serviceMap(source) },
    '/api/traces/:id': { GET: showTrace },
    '/api/cache': { DELETE: ({ url }) => purgeCache(url.searchParams, source.purges) },
    '/api/log-level': { GET: () => ({ level: source.logLevel }), PUT: setLevel },
  };
}
