import assert from 'node:assert/strict';
import { test } from 'node:test';
import { request, startCommand, until } from '../kit/index.js';

test("the demo's services report to the receiver, and end with the demo even when it is killed", async (t) => {
  const demo = startCommand(t, ['demo', '--listen', '127.0.0.1:0', '--admin', '127.0.0.1:0']);
  const [, origin, explorer] = await until(
    () => /curl -i (\S+)\/hello.*explorer: (\S+)\/\n/s.exec(demo.stderr),
    60_000,
  );
  const { headers } = await request(origin, '/checkout', { method: 'POST' });
  const chain = ['storefront', 'orders', 'payments'];
  const { spans } = await until(async () => {
    const trace = (await request(explorer, `/api/traces/${headers['x-trace-id']}`)).json();
    const served = (name) => trace.spans?.some(({ service, kind }) => service === name && kind === 'server');
    return chain.every(served) && trace.logs.length === 4 && trace;
  });
  const ports = spans.flatMap(({ kind, attributes }) => (kind === 'client' && attributes['server.port']) || []);
  assert.equal(new Set(ports).size, chain.length);

  demo.child.kill('SIGKILL');
  const isClosed = (port) =>
    request(`http://127.0.0.1:${port}`, '/').then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    );
  for (const port of ports) await until(() => isClosed(port));
});

test('the demo does not point to an explorer that is off', async (t) => {
  const demo = startCommand(t, ['demo', '--listen', '127.0.0.1:0', '--admin', '0.0.0.0:0']);
  const [, admin] = await until(() => /Metrics: (\S+)\/metrics/.exec(demo.stderr), 60_000);
  assert.equal((await request(admin, '/')).status, 403);
  assert.doesNotMatch(demo.stderr, /into the explorer/);
});
