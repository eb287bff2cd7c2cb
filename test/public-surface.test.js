// What users write against. A name may be added to the product freely; taking one of these away breaks somebody.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import bcrypt from 'bcryptjs';
import { WebSocket, WebSocketServer } from 'ws';
import { parseCommand } from '../dist/cli/arguments.js';
import { backend, collector, freePort, http2Client, ROOT, runProxy, SpanKind, startProxy, until } from './kit/index.js';

const words = (text) => text.trim().split(/\s+/);
const readJson = (name) => JSON.parse(readFileSync(join(ROOT, name), 'utf8'));

function assertHas(actual, pinned) {
  assert.deepEqual(
    pinned.filter((name) => !actual.includes(name)),
    [],
  );
}

/** The keys of each object in the config, by its path. */
const CONFIG_KEYS = {
  config: `$schema listen admin workers service trustedProxies shutdownTimeout limits trace otlp log
    accessLog redact normalizePaths redis adminEmail routes`,
  'config.listen': 'address tls h2c',
  'config.listen.tls': 'cert key',
  'config.admin': 'listen token requests traceLink',
  'config.admin.requests': 'size maxAge slowerThan',
  'config.service': 'name attributes',
  'config.limits': `headerSize bodySize headersTimeout bodyTimeout sendTimeout keepAliveTimeout connections
    http2Streams`,
  'config.trace': `generate sampled randomFlag extract inject trust untrusted baggage keep stages response
    attributes`,
  'config.trace.sampled': 'perSecond remote interval initial',
  'config.trace.baggage': 'allow attributes',
  'config.trace.keep': 'errors slowerThan perSecond',
  'config.otlp': `endpoint protocol headers signals compression tls timeout flushInterval metricsInterval
    queueSize console`,
  'config.otlp.tls': 'ca cert key',
  'config.log': 'level format debugFrom',
  'config.accessLog': 'format output fields pattern timestampFormat rotate',
  'config.accessLog.rotate': 'size count age gzip',
  'config.redact': 'headers query patterns',
  'config.normalizePaths': 'limit',
  'config.redis': 'url prefix timeout',
  'config.routes': `name host path methods stripPrefix rewrite allow block cors basicAuth mcp rateLimit
    requestHeaders responseHeaders mirror trace accessLog proxy scgi static respond`,
  'config.routes.rewrite': 'match to query last',
  'config.routes.cors': 'origins methods headers expose credentials maxAge',
  'config.routes.basicAuth': 'users file realm forward',
  'config.routes.mcp': 'maxBody maxTools',
  'config.routes.rateLimit': 'rate per burst key maxKeys',
  'config.routes.requestHeaders': 'set add remove',
  'config.routes.responseHeaders': 'set add remove',
  'config.routes.mirror': 'url headers maxBody queueSize timeout',
  'config.routes.trace': `generate sampled randomFlag extract inject trust untrusted baggage keep stages response
    attributes`,
  'config.routes.trace.sampled': 'perSecond remote interval initial',
  'config.routes.trace.baggage': 'allow attributes',
  'config.routes.trace.keep': 'errors slowerThan perSecond',
  'config.routes.proxy': `upstreams balance retries timeouts preserveHost http2 tls connections eject healthCheck`,
  'config.routes.proxy.timeouts': 'connect headers idle',
  'config.routes.proxy.tls': 'ca cert key serverName',
  'config.routes.proxy.connections': 'max queue wait keepAlive resolveEvery',
  'config.routes.proxy.eject': 'failures duration statuses',
  'config.routes.proxy.healthCheck': 'path interval timeout failures passes',
  'config.routes.scgi': 'backend environment maxChunkedBody timeouts',
  'config.routes.scgi.timeouts': 'connect headers idle',
  'config.routes.static': 'root index precompressed maxAge',
  'config.routes.respond': 'status body location headers abort',
};

const CONFIG_DEFAULTS = words(`
  listen=":8080" listen.h2c=false admin=true admin.listen="127.0.0.1:9464" admin.requests=true admin.requests.size=1000
  admin.requests.maxAge="24h" admin.requests.slowerThan="1s" workers=1 trustedProxies=[] shutdownTimeout="25s"
  limits.headerSize="64KiB" limits.bodySize="16GiB" limits.headersTimeout="30s" limits.bodyTimeout="60s"
  limits.sendTimeout="5m" limits.keepAliveTimeout="75s" limits.connections=16384 limits.http2Streams=128
  trace.generate=true trace.sampled=false trace.sampled.interval="60s" trace.sampled.initial=0.001
  trace.randomFlag=false trace.extract=["w3c"] trace.inject=["w3c"] trace.untrusted="restart"
  trace.baggage.attributes=[] trace.keep.errors=true trace.keep.perSecond=10 trace.stages=false trace.response=[]
  otlp.console=false log.level="info" log.format="json" accessLog=[{"format":"json","output":"stdout"}]
  accessLog.format="json" accessLog.output="stdout" accessLog.rotate.size="100MiB" accessLog.rotate.count=10
  accessLog.rotate.gzip=false redact.headers=[] redact.query=[] redact.patterns=[] normalizePaths=false
  normalizePaths.limit=100 redis.prefix="tracegate:" redis.timeout="250ms" routes.path="/" routes.stripPrefix=false
  routes.rewrite.query=true routes.rewrite.last=false routes.cors.methods=["GET","HEAD","POST","PUT","PATCH","DELETE"]
  routes.cors.expose=[] routes.cors.credentials=false routes.cors.maxAge="10m" routes.basicAuth.realm="Restricted"
  routes.basicAuth.forward=false routes.mcp.maxBody="1MiB" routes.mcp.maxTools=100 routes.rateLimit.per="1s"
  routes.rateLimit.burst=0 routes.rateLimit.key="{{client.ip}}" routes.rateLimit.maxKeys=100000
  routes.requestHeaders.remove=[] routes.responseHeaders.remove=[] routes.mirror.maxBody="4MiB"
  routes.mirror.queueSize=1000 routes.mirror.timeout="10s" routes.trace.sampled.interval="60s"
  routes.trace.sampled.initial=0.001 routes.trace.baggage.attributes=[] routes.trace.keep.errors=true
  routes.trace.keep.perSecond=10 routes.accessLog=true routes.proxy.balance="round-robin" routes.proxy.retries=1
  routes.proxy.timeouts.connect="5s" routes.proxy.timeouts.headers="60s" routes.proxy.timeouts.idle="5m"
  routes.proxy.preserveHost=true routes.proxy.http2=false routes.proxy.connections.max=16384
  routes.proxy.connections.queue=1024 routes.proxy.connections.wait="5s" routes.proxy.connections.keepAlive="4s"
  routes.proxy.connections.resolveEvery="10s" routes.proxy.eject=true routes.proxy.eject.failures=3
  routes.proxy.eject.duration="10s" routes.proxy.eject.statuses=[] routes.proxy.healthCheck.interval="5s"
  routes.proxy.healthCheck.timeout="2s" routes.proxy.healthCheck.failures=2 routes.proxy.healthCheck.passes=1
  routes.scgi.maxChunkedBody="16MiB" routes.scgi.timeouts.connect="5s" routes.scgi.timeouts.headers="60s"
  routes.scgi.timeouts.idle="5m" routes.static.index=["index.html"] routes.static.precompressed=true
  routes.static.maxAge="0s" routes.respond.abort=false`);

const LOG_FIELDS = words(`
  path path_and_query method version scheme client_ip client_port client_ip_canonical server_ip server_port
  server_ip_canonical auth_user status content_length duration_secs timestamp time header_host header_x_correlation_id
  trace_id span_id trace_sampled request_id correlation_id route upstream upstream_duration_secs attempts error
  grpc_status mcp_method mcp_tool`);

const METRICS = words(`
  http_server_active_requests http_server_request_duration_seconds process_cpu_seconds_total
  process_resident_memory_bytes process_start_time_seconds tracegate_build_info tracegate_config_reloads_total
  tracegate_connection_errors_total tracegate_cors_preflights_total tracegate_event_loop_busy_seconds_total
  tracegate_heap_used_bytes tracegate_mcp_tool_calls_total tracegate_mcp_unread_bodies_total
  tracegate_mirror_dropped_total tracegate_mirror_sent_total tracegate_open_connections
  tracegate_rate_limit_fallbacks_total tracegate_requests_total tracegate_stage_refusals_total
  tracegate_static_bytes_total tracegate_static_files_total tracegate_telemetry_dropped_total
  tracegate_telemetry_exported_total tracegate_trace_contexts_total tracegate_upstream_active_requests
  tracegate_upstream_attempts_total tracegate_upstream_duration_seconds tracegate_upstream_ejections_total
  tracegate_upstream_errors_total tracegate_upstream_healthy tracegate_upstream_pool_wait_seconds
  tracegate_upstream_queued_requests tracegate_upstream_retries_total tracegate_websocket_connections
  tracegate_websocket_duration_seconds tracegate_worker_restarts_total tracegate_workers`);

const REQUEST_LABELS = words(
  'http_request_method http_response_status_code http_route url_scheme network_protocol_version error_type',
);

/** The labels of the other series that the requests below bring about. */
const OTHER_LABELS = {
  http_server_active_requests: 'http_request_method url_scheme',
  tracegate_build_info: 'version',
  tracegate_config_reloads_total: 'result',
  tracegate_mcp_tool_calls_total: 'http_route tool',
  tracegate_mirror_sent_total: 'mirror',
  tracegate_stage_refusals_total: 'http_route stage error_type',
  tracegate_static_files_total: 'http_route',
  tracegate_telemetry_dropped_total: 'signal output reason',
  tracegate_telemetry_exported_total: 'signal',
  tracegate_trace_contexts_total: 'origin',
  tracegate_upstream_attempts_total: 'upstream connection',
  tracegate_upstream_duration_seconds_bucket: 'upstream le',
  tracegate_upstream_errors_total: 'upstream error_type',
  tracegate_upstream_healthy: 'upstream',
};

const OTLP_METRICS = words(`
  http.server.active_requests http.server.request.duration process.cpu.time process.memory.usage process.start_time
  tracegate.build_info tracegate.event_loop_busy tracegate.heap_used tracegate.requests tracegate.static
  tracegate.upstream_duration`);

const SPAN_ATTRIBUTES = {
  SERVER: `client.address error.type gen_ai.operation.name gen_ai.tool.name http.request.method
    http.response.status_code http.route jsonrpc.request.id mcp.method.name mcp.protocol.version network.peer.address
    network.protocol.version rpc.grpc.status_code rpc.method rpc.service rpc.system server.address server.port
    tracegate.correlation.id tracegate.request.id url.path url.query url.scheme user.name user_agent.original`,
  CLIENT: `error.type http.request.method http.request.resend_count http.response.status_code network.protocol.name
    network.protocol.version rpc.grpc.status_code rpc.method rpc.service rpc.system server.address server.port url.full`,
};

const STAGE_SPANS = ['basicAuth', 'cors', 'error response', 'mcp', 'mirror', 'pipeline', 'rateLimit', 'static'];

/** The paths to all values in a JSON document, such as `spans.name`. Arrays add nothing to a path. */
function fieldsOf(value, path = []) {
  if (Array.isArray(value)) return value.flatMap((item) => fieldsOf(item, path));
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries(value).flatMap(([key, item]) => [[...path, key].join('.'), ...fieldsOf(item, [...path, key])]);
}

test('the package keeps its exports', async (t) => {
  const { bin, exports } = readJson('package.json');
  assertHas([...Object.keys(bin), ...Object.keys(exports)], ['tracegate', '.', './config.schema.json']);
  const library = await import('tracegate');
  assertHas(Object.keys(library), ['createProxy', 'ConfigError']);
  assertHas(readFileSync(join(ROOT, exports['.'].types), 'utf8').split(/\W+/), [
    'Config',
    'ProxyOptions',
    'RunningProxy',
  ]);
  const proxy = await library.createProxy(
    { listen: '127.0.0.1:0', admin: false, routes: [{ respond: {} }] },
    { env: {} },
  );
  t.after(proxy.close);
  assertHas(Object.keys(proxy), ['url', 'urls', 'adminUrl', 'reload', 'close']);
});

test('the command keeps its flags', () => {
  for (const [line, name] of [
    ['--config FILE --watch', 'config'],
    ['-c FILE', 'config'],
    ['--upstream URL --listen ADDR --admin ADDR', 'upstream'],
    ['validate FILE', 'validate'],
    ['demo --listen ADDR --admin ADDR', 'demo'],
    ['--help', 'help'],
    ['-h', 'help'],
    ['--version', 'version'],
    ['-v', 'version'],
  ]) {
    assert.equal(parseCommand(words(line)).name, name);
  }
});

test('the config keeps its keys', () => {
  const keysIn = (schema, path) => [
    ...[schema.items ?? [], schema.anyOf ?? []].flat().flatMap((inner) => keysIn(inner, path)),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, inner]) => [
      `${path}.${key}`,
      ...keysIn(inner, `${path}.${key}`),
    ]),
  ];
  const pinned = Object.entries(CONFIG_KEYS).flatMap(([path, keys]) => words(keys).map((key) => `${path}.${key}`));
  assertHas(keysIn(readJson('config.schema.json'), 'config'), pinned);
});

test('the config keeps its defaults', () => {
  const defaultsIn = (schema, prefix) => [
    ...[schema.items ?? [], schema.anyOf ?? []].flat().flatMap((inner) => defaultsIn(inner, prefix)),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, inner]) => [
      `${prefix}${key}=${JSON.stringify(inner.default)}`,
      ...defaultsIn(inner, `${prefix}${key}.`),
    ]),
  ];
  assertHas(defaultsIn(readJson('config.schema.json'), ''), CONFIG_DEFAULTS);
});

test('the admin API keeps the fields of its answers', async (t) => {
  const proxy = await startProxy(t, { routes: [{ proxy: (await backend(t)).url }] });
  await proxy.request('/');
  const { id, trace_id: traceId } = await until(async () => (await proxy.api('requests')).items[0]);
  const spans = `spans.spanId spans.parentSpanId spans.name spans.kind spans.start spans.durationMs spans.failed
    spans.attributes spans.phases.connectMs spans.phases.waitMs spans.phases.transferMs`;
  for (const [path, fields] of Object.entries({
    health: 'status components.kind components.name components.status',
    overview: 'service version store points window',
    'log-level': 'level',
    requests: 'items.id items.failed items.status nextCursor',
    [`requests/${id}`]: `request.id trace.origin trace.trusted trace.sampled trace.reason trace.sent ${spans}`,
    [`traces/${traceId}`]: `traceId requests.id ${spans}`,
    'requests?unknown=1': 'error',
  })) {
    assertHas(fieldsOf(await proxy.api(path)), words(fields));
  }
});

test('the admin listener keeps its routes and filters', async (t) => {
  const proxy = await startProxy(t, { routes: [{ respond: {} }] });
  await proxy.request('/');
  const { id, trace_id: traceId } = await until(async () => (await proxy.api('requests')).items[0]);
  const filters = `route=a&upstream=a&status=200&errors=true&minDuration=1s&traceId=${traceId}&requestId=a&q=a&limit=1`;
  for (const path of words(`/ /metrics /healthz /readyz /api/health /api/overview /api/log-level /api/requests/${id}
    /api/traces/${traceId} /api/requests?${filters}&cursor=${id}`)) {
    assert.equal((await proxy.admin(path)).status, 200, path);
  }
  assert.equal((await proxy.admin('/api/log-level', { method: 'PUT', body: '{"level":"info"}' })).status, 200);
});

test('a running proxy keeps its log fields, metric names, labels and span attributes', async (t) => {
  const origin = await backend(t, (request, response) => {
    request
      .resume()
      .on('end', () => response.writeHead(200, { 'content-type': 'application/grpc', 'grpc-status': 0 }).end());
  });
  new WebSocketServer({ server: origin.server });
  const dead = `127.0.0.1:${await freePort()}`;
  const { otlp, received } = await collector(t);
  const config = {
    listen: { address: '127.0.0.1:0', h2c: true },
    workers: 2,
    trustedProxies: ['127.0.0.1'],
    otlp: { ...otlp, signals: ['traces', 'metrics'] },
    trace: { sampled: true, stages: true },
    redis: `redis://${dead}`,
    routes: [
      { path: '/dead', proxy: { upstreams: [`http://${dead}`, origin.url], eject: { failures: 1 } } },
      { path: '/a.B', proxy: origin.url },
      { path: '/scgi', scgi: { backend: `tcp://${dead}` } },
      { path: '/files', static: '.', cors: { origins: ['*'] } },
      {
        basicAuth: { users: { ann: bcrypt.hashSync('pw', 4) } },
        mcp: true,
        rateLimit: [{ rate: 100 }],
        mirror: origin.url,
        proxy: origin.url,
      },
    ],
  };
  const proxy = await runProxy(t, config, { files: { 'a.txt': 'a' } });
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'tools/call', params: { name: 'search' } });
  await proxy.request('/?a', {
    auth: 'ann:pw',
    body,
    headers: {
      'content-type': 'application/json',
      'mcp-protocol-version': '2025-06-18',
      'user-agent': 'test',
      'x-correlation-id': 'c',
    },
  });
  await http2Client(t, proxy.url).send(
    { ':method': 'POST', ':path': '/a.B/C', 'content-type': 'application/grpc' },
    'call',
  );
  for (const path of ['/', '/dead', '/scgi', '/files/a.txt']) await proxy.request(path);
  const socket = new WebSocket(`${proxy.url}/a.B`);
  await once(
    socket.on('open', () => socket.close()),
    'close',
  );

  assertHas((await proxy.logs(7)).flatMap(Object.keys), LOG_FIELDS);
  await until(() => proxy.metric('tracegate_mirror_sent_total'));
  const { text } = await proxy.admin('/metrics');
  assertHas(
    [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name),
    METRICS,
  );
  const labelsOf = (series) => {
    const lines = text.split('\n').filter((line) => line.startsWith(`${series}{`));
    return lines.join().match(/\w+(?==")/g) ?? [];
  };
  for (const series of ['tracegate_requests_total', 'http_server_request_duration_seconds_count'])
    assertHas(labelsOf(series), REQUEST_LABELS);
  for (const [series, labels] of Object.entries(OTHER_LABELS)) assertHas(labelsOf(series), words(labels));

  // Stopping sends the spans that are still queued, and pushes the metrics.
  await proxy.stop();
  const namesOf = (items) => items.map(({ name }) => name);
  assertHas(namesOf(received.metrics), OTLP_METRICS);
  assertHas(namesOf(received.traces), STAGE_SPANS);
  for (const [kind, names] of Object.entries(SPAN_ATTRIBUTES)) {
    const spans = received.traces.filter((span) => span.kind === SpanKind[kind]);
    assertHas(
      spans.flatMap(({ attributes }) => Object.keys(attributes)),
      words(names),
    );
  }
});
