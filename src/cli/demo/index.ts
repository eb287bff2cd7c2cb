import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { Config } from '../../config/schema/index.js';
import { originOf } from '../../server/origin.js';
import { ignore } from '../../system/errors.js';
import { newSpanId, newTraceId } from '../../trace/ids.js';
import type { RunFlags } from '../arguments.js';
import { explorerOf, runWithFlags } from '../run-with-flags.js';
import { type Origins, startServices } from './services.js';

const VISIT_EVERY_MS = 1500;
const VISITOR = 'tracegate-demo';

function demoConfig({ storefront, search, flaky }: Origins, receiver: string): Config {
  // In the JSON log, the demo's own traffic would bury the lines of the user's requests.
  const quiet = { accessLog: false };
  return {
    service: { name: 'tracegate-demo' },
    trace: { sampled: true, stages: true, response: ['x-trace-id'] },
    // The services send their spans twice a second, so a short wait is enough.
    receiver: { listen: receiver, wait: '5s' },
    log: { format: 'pretty' },
    routes: [
      { path: '/', proxy: storefront },
      {
        ...quiet,
        path: '/users/:id',
        proxy: storefront,
        rateLimit: [{ rate: 50 }],
        responseHeaders: { set: { 'cache-control': 'private' } },
      },
      { ...quiet, path: '/orders', proxy: { upstreams: [flaky, storefront], eject: false } },
      ...['/cart', '/checkout', '/reports'].map((path) => ({ ...quiet, path, proxy: storefront })),
      { ...quiet, path: '/search', proxy: search },
    ],
  };
}

/** One visitor. Now and then a request is retried, is slow, fails, or hides an error. */
async function visit(origin: string, count: number): Promise<void> {
  const call = async (path: string, method = 'GET', traceId?: string): Promise<void> => {
    const headers = {
      'user-agent': VISITOR,
      ...(traceId && { traceparent: `00-${traceId}-${newSpanId()}-01` }),
    };
    await (await fetch(origin + path, { method, headers })).arrayBuffer();
  };
  // These two share a trace, as the requests of an instrumented web page do.
  const pageLoad = newTraceId();
  await Promise.all([
    call(`/users/${1000 + count}`, 'GET', pageLoad),
    count % 4 === 0 && call('/orders?page=1', 'GET', pageLoad),
  ]);
  await call('/search?q=boots');
  if (count % 6 === 0) await call('/checkout', 'POST');
  if (count % 5 === 0) await call('/cart');
  if (count % 4 === 1) await call('/reports/monthly');
}

/** The usual port, or any free one if that is taken, so that the demo always starts. */
async function loopback(port: number): Promise<string> {
  const probe = createServer().listen(port, '127.0.0.1');
  const free = await once(probe, 'listening').then(() => true, ignore);
  await new Promise((resolve) => probe.close(resolve));
  return `127.0.0.1:${free ? port : 0}`;
}

/** The services need the receiver's address before the proxy can start, so a free port is held until they are up. */
async function startBehindProxy(): Promise<Config> {
  const holder = createServer().listen(0, '127.0.0.1');
  await once(holder, 'listening');
  const receiver = `127.0.0.1:${(holder.address() as AddressInfo).port}`;
  const origins = await startServices(receiver);
  await new Promise((resolve) => holder.close(resolve));
  return demoConfig(origins, receiver);
}

export async function demo({ listen, admin, logFormat }: RunFlags): Promise<void> {
  const config = await startBehindProxy();
  const addresses = { listen: listen ?? (await loopback(8080)), admin: admin ?? (await loopback(9464)) };
  let timer: NodeJS.Timeout | undefined;
  const instance = await runWithFlags(
    config,
    { ...addresses, logFormat },
    { beforeStop: () => clearInterval(timer), hiddenUserAgent: VISITOR },
  );

  const [origin = ''] = instance.addresses.map((address) => originOf(address, false));
  const explorer = explorerOf(instance);
  const explorerLine = explorer ? `\nThen paste a request id into the explorer: ${explorer}/` : '';
  const metricsLine = instance.adminAddress ? `\nMetrics: ${originOf(instance.adminAddress, false)}/metrics\n` : '';
  process.stderr.write(`
Tracegate is running in front of four example services that use the OpenTelemetry SDK. Try:

  curl -i ${origin}/hello
  curl -i -X POST ${origin}/checkout     (fails three services deep)
  curl -i ${origin}/reports/monthly      (is slow)
  curl -i ${origin}/cart                 (hides an error behind a 200)
  curl -i ${origin}/search               (breaks its trace: see Services)
${explorerLine}${metricsLine}
The demo makes a little traffic of these kinds by itself. Ctrl-C stops it.

`);
  let count = 0;
  const next = (): void => void visit(origin, count++).catch(ignore);
  timer = setInterval(next, VISIT_EVERY_MS);
  next();
}
