// The origin and the proxies. Each is started as { url, pid, log?, stop }, with upstream keep-alive and a log to a file.
import { openSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { sampleSum } from '../../test/kit/proxy.js';
import { freePort, ROOT } from '../../test/kit/support.js';
import { file, LOAD_CORE, PROXY_CORE, serve } from './machine.js';

export const COMMAND = join(ROOT, 'dist/cli/main.js');
export const LOG_FIELDS = [
  'time',
  'client_ip',
  'method',
  'path',
  'status',
  'duration_secs',
  'header_user_agent',
  'trace_id',
];

const peerScript = (name) => join(ROOT, 'bench/peers', name);

export function nginxWith(cores, port, http) {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${file(`${port}-${kind}`)};`,
  );
  const config = `
    daemon off; master_process off; pid ${file(`${port}.pid`)}; error_log stderr error;
    events { worker_connections 19000; }
    http { ${temporary.join(' ')} keepalive_requests 1000000000; client_body_buffer_size 64k; ${http} }`;
  return serve(cores, port, ['nginx', '-e', 'stderr', '-c', file(`${port}.conf`, config)]);
}

/** Answers 80 bytes, or 1 MiB at /large. */
export async function origin(port) {
  port ??= await freePort();
  const large = file('large', Buffer.alloc(1 << 20, 'x'));
  return nginxWith(
    LOAD_CORE,
    port,
    `access_log off; sendfile on;
    server { listen 127.0.0.1:${port} backlog=4096; location / { return 200 "${'x'.repeat(80)}"; } location = /large { alias ${large}; } }`,
  );
}

/** Takes OTLP over http/protobuf. `spans()` is how many have come. */
export async function collector(port) {
  port ??= await freePort();
  const program = await serve(LOAD_CORE, port, [process.execPath, peerScript('collector.js'), port]);
  return Object.assign(program, { spans: async () => Number(await (await fetch(program.url)).text()) });
}

/** The built command, with metrics, the request store and a JSON access log. `config` is laid over that. */
export async function tracegate(
  upstream,
  config = {},
  { cores = PROXY_CORE, tls, h2c, allFields, nodeOptions = [], root = ROOT } = {},
) {
  const [port, adminPort] = [await freePort(), await freePort()];
  const log = file(`${port}.log`);
  const settings = {
    listen: { address: `127.0.0.1:${port}`, tls, h2c },
    accessLog: [{ output: log, fields: allFields ? undefined : LOG_FIELDS }],
    routes: [{ proxy: upstream.url }],
    ...config,
    // Or the store would take the requests that wait for the proxy's next turn for slow ones, and keep them.
    admin: { listen: `127.0.0.1:${adminPort}`, requests: { slowerThan: '1m' }, ...config.admin },
  };
  const program = await serve(cores, port, [
    process.execPath,
    ...nodeOptions,
    join(root, 'dist/cli/main.js'),
    '--config',
    file(`${port}.json`, JSON.stringify(settings)),
  ]);
  const metric = async (name, labels) =>
    sampleSum(await (await fetch(`http://127.0.0.1:${adminPort}/metrics`)).text(), name, labels);
  return Object.assign(program, { log, metric });
}

export async function tracegateSampled(upstream, config, options) {
  const sink = await collector();
  const proxy = await tracegate(
    upstream,
    { ...config, trace: { sampled: true }, otlp: { endpoint: sink.url } },
    options,
  );
  // The last batch of spans waits up to a second. Any that are still missing after that fail the run.
  const flushed = () => sleep(1100);
  return Object.assign(proxy, { spans: sink.spans, sink, flushed });
}

export async function nginx(upstream, { tls, paths = ['/'], http = '' } = {}) {
  const port = await freePort();
  const log = file(`${port}.log`);
  const line =
    '{"time":"$time_iso8601","client_ip":"$remote_addr","method":"$request_method","path":"$uri","status":$status,' +
    '"duration_secs":$request_time,"header_user_agent":"$http_user_agent","trace_id":"$request_id"}';
  const program = await nginxWith(
    PROXY_CORE,
    port,
    `log_format json escape=json '${line}'; access_log ${log} json buffer=64k flush=100ms; ${http}
    upstream origin { server 127.0.0.1:${upstream.port}; keepalive 256; keepalive_requests 1000000000; }
    server {
      listen 127.0.0.1:${port} backlog=4096 ${tls ? `ssl http2; ssl_protocols TLSv1.3; ssl_certificate ${tls.cert}; ssl_certificate_key ${tls.key}` : ''};
      proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Host $http_host;
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_set_header X-Forwarded-Proto $scheme;
      proxy_buffers 8 64k; proxy_max_temp_file_size 0;
      ${paths.map((path) => `location ${path} { proxy_pass http://origin; }`).join(' ')}
    }`,
  );
  return Object.assign(program, { log });
}

export async function haproxy(upstream) {
  const port = await freePort();
  const log = file(`${port}.log`);
  const config = `global
  nbthread 1
  maxconn 1000
  log stdout format raw local0
defaults
  mode http
  log global
  option httplog
  option dontlognull
  option forwardfor
  http-reuse always
  timeout connect 5s
  timeout client 60s
  timeout server 60s
listen bench
  bind 127.0.0.1:${port}
  server origin 127.0.0.1:${upstream.port}
`;
  const program = await serve(PROXY_CORE, port, ['haproxy', '-db', '-f', file(`${port}.cfg`, config)], {
    stdout: openSync(log, 'a'),
  });
  return Object.assign(program, { log });
}

export async function caddy(upstream) {
  const port = await freePort();
  const log = file(`${port}.log`);
  const handler = {
    handler: 'reverse_proxy',
    upstreams: [{ dial: `127.0.0.1:${upstream.port}` }],
    transport: { protocol: 'http', keep_alive: { max_idle_conns_per_host: 256 } },
  };
  const config = {
    admin: { disabled: true, config: { persist: false } },
    logging: {
      logs: {
        default: { exclude: ['http.log.access'] },
        access: { include: ['http.log.access'], writer: { output: 'file', filename: log, roll: false } },
      },
    },
    apps: {
      http: {
        servers: {
          bench: {
            listen: [`127.0.0.1:${port}`],
            automatic_https: { disable: true },
            logs: {},
            metrics: {},
            routes: [{ handle: [handler] }],
          },
        },
      },
    },
  };
  const env = { XDG_DATA_HOME: file('caddy'), XDG_CONFIG_HOME: file('caddy') };
  return Object.assign(
    await serve(PROXY_CORE, port, ['caddy', 'run', '--config', file(`${port}.json`, JSON.stringify(config))], { env }),
    { log },
  );
}

async function nodePeer(script, upstream, ...rest) {
  const port = await freePort();
  return serve(PROXY_CORE, port, [process.execPath, peerScript(script), port, upstream.url, ...rest]);
}

export const fastify = (upstream) => nodePeer('fastify.js', upstream);
export const bareLoop = (upstream) => nodePeer('bare-loop.js', upstream);

export async function assembled(upstream) {
  const [sink, log] = [await collector(), file('assembled.log')];
  return Object.assign(await nodePeer('assembled.cjs', upstream, sink.url, log), { log, sink });
}
