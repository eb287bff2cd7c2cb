import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { test } from 'node:test';
import { StderrLog } from '../../dist/backends/fastcgi/stderr.js';
import { endRequest, fastcgiBackend, pick, record, stderr, stdout, uwsgiBackend, wholeReply } from '../kit/cgi.js';
import * as kit from '../kit/index.js';
import { BOTH_VERSIONS, scgiBackend } from '../kit/stages.js';

const { startProxy, startRequest, until } = kit;

const PHP = { root: '/srv/app', remote: true };
const PROTOCOLS = {
  fastcgi: { server: fastcgiBackend, frame: wholeReply, keys: PHP },
  uwsgi: { server: uwsgiBackend, frame: (text) => text, keys: {} },
  scgi: { server: scgiBackend, frame: (text) => text, keys: {} },
};

const phpProxy = (t, { url }, config) =>
  startProxy(t, { listen: BOTH_VERSIONS, ...config, routes: [{ fastcgi: { backend: url, ...PHP } }] });

for (const [name, { server, frame, keys }] of Object.entries(PROTOCOLS)) {
  const answering = (t, reply) => server(t, (socket, request) => socket.end(frame(reply(request))));

  test(`${name}: a pool retries with the whole body, and each attempt has a span and a metric`, async (t) => {
    const busy = await answering(t, () => 'Status: 503\r\n\r\n');
    const app = await answering(t, () => '\r\nok');
    const dead = `tcp://127.0.0.1:${await kit.freePort()}`;
    const last = { url: app.url, name: 'spare', backup: true };
    const { otlp, spans } = await kit.collector(t);
    const routes = [
      { path: '/busy', [name]: { backend: [busy.url, last], retryOn: 503, ...keys } },
      { path: '/dead', [name]: { backend: dead, ...keys } },
      { [name]: { backend: [dead, last], maxChunkedBody: '300kB', ...keys } },
    ];
    const proxy = await startProxy(t, { otlp, trace: { sampled: true, stages: true }, routes });
    const body = randomBytes(300_000);
    assert.equal((await proxy.request('/', { body })).text, 'ok');
    assert.ok(app.last.body.equals(body));
    const all = await spans(4);
    const attempts = all.filter(({ kind }) => kind === kit.SpanKind.CLIENT);
    assert.deepEqual(
      attempts.map(({ attributes }) => [attributes['network.protocol.name'], attributes['error.type']]),
      [
        [name, 'destination_unavailable'],
        [name, undefined],
      ],
    );
    assert.ok(all.some((span) => span.name.includes(name)));
    assert.ok(app.last.env.HTTP_TRACEPARENT.includes(`${attempts[1].traceId}-${attempts[1].spanId}`));
    assert.match((await proxy.admin('/metrics')).text, /^tracegate_upstream\w+\{.*spare/m);

    const headers = { 'transfer-encoding': 'chunked' };
    assert.equal((await proxy.request('/', { body, headers })).text, 'ok');
    assert.deepEqual([app.last.env.CONTENT_LENGTH, app.last.body.equals(body)], ['300000', true]);
    assert.equal((await proxy.request('/', { body: randomBytes(300_001), headers })).status, 413);
    assert.equal((await proxy.request('/busy', { method: 'PUT', body: 'again' })).text, 'ok');
    assert.deepEqual([String(busy.last.body), String(app.last.body)], ['again', 'again']);
    for (let i = 0; i < 4; i++) assert.equal((await proxy.request('/dead')).status, 503);
    // The only server of a route is used again as soon as it is back, however often it has failed.
    await server(t, (socket) => socket.end(frame('\r\nback')), { port: Number(new URL(dead).port) });
    assert.equal((await proxy.request('/dead')).text, 'back');
  });

  test(`${name}: a health check takes a server out`, async (t) => {
    const sick = await answering(t, ({ env }) => (env.REQUEST_URI === '/ping' ? 'Status: 500\r\n\r\n' : '\r\nsick'));
    const well = await answering(t, () => '\r\nwell');
    const healthCheck = { path: '/ping', failures: 1, headers: { host: 'app.test' } };
    const environment = { FIXED: 'é', VARYING: '{{request.id}}' };
    const proxy = await startProxy(t, {
      routes: [{ [name]: { backend: [sick.url, well.url], healthCheck, environment, ...keys } }],
    });
    await until(() => sick.last);
    const expected = { SERVER_NAME: 'app.test', REQUEST_METHOD: 'GET', FIXED: 'é', VARYING: undefined };
    assert.deepEqual(pick(sick.last.env, expected), expected);
    await until(async () => (await proxy.request('/')).text + (await proxy.request('/')).text === 'wellwell');
  });

  test(`${name}: accelRedirect is followed, and rewriteRedirects adds the prefix once`, async (t) => {
    let lines;
    const app = await answering(t, () => `${lines}\r\n\r\n`);
    const routes = [
      { path: '/private', internal: true, respond: { body: 'private' } },
      {
        path: '/app',
        stripPrefix: true,
        [name]: { backend: app.url, accelRedirect: true, rewriteRedirects: true, ...keys },
      },
    ];
    const proxy = await startProxy(t, { routes });
    lines = 'X-Accel-Redirect: /private/a';
    assert.equal((await proxy.request('/app/a')).text, 'private');
    for (const [given, mapped] of [
      ['/in', '/app/in'],
      ['/app/in', '/app/in'],
      ['/apple', '/app/apple'],
    ]) {
      lines = `Location: ${given}?a\r\nRefresh: 1; url=${proxy.url}${given}\r\nSet-Cookie: a=/b; Path=${given}`;
      const { headers } = await proxy.request('/app/a');
      assert.deepEqual(
        [headers.location, headers.refresh, headers['set-cookie']],
        [`${mapped}?a`, `1; url=${proxy.url}${mapped}`, [`a=/b; Path=${mapped}`]],
      );
    }
  });

  test(`${name}: rewriteRedirects keeps the prefix of an internal route from the client`, async (t) => {
    let location;
    const front = await answering(t, () => 'X-Accel-Redirect: /hidden/a\r\n\r\n');
    const app = await answering(t, () => `Location: ${location}\r\n\r\n`);
    const routes = [
      {
        path: '/hidden',
        internal: true,
        stripPrefix: true,
        [name]: { backend: app.url, rewriteRedirects: true, ...keys },
      },
      { [name]: { backend: front.url, accelRedirect: true, ...keys } },
    ];
    const proxy = await startProxy(t, { routes });
    for (location of ['/in', '/hidden/in']) assert.equal((await proxy.request('/a')).headers.location, '/in');
  });
}

test('a cache’s refresh of an internal directory runs its script, and is not redirected to the slash', async (t) => {
  const front = await kit.backend(t, (_, response) => response.writeHead(200, { 'x-accel-redirect': '/hidden' }).end());
  let runs = 0;
  const head = 'Cache-Control: max-age=600, stale-while-revalidate=300\r\nAge: 610';
  const php = await fastcgiBackend(t, (socket) => socket.end(wholeReply(`${head}\r\n\r\nrun ${++runs}`)));
  const routes = [
    {
      path: '/hidden',
      internal: true,
      stripPrefix: true,
      cache: { defaultTtl: '1m' },
      fastcgi: { backend: php.url, ...PHP },
    },
    { proxy: { upstreams: front.url, accelRedirect: true } },
  ];
  const proxy = await startProxy(t, { routes });
  await until(async () => {
    const { status, headers, text } = await proxy.request('/a');
    assert.deepEqual([status, headers.location], [200, undefined]);
    return text !== 'run 1';
  });
});

test('variables that a protocol cannot carry give 431, and large ones that it can arrive whole', async (t) => {
  const [php, python] = [await fastcgiBackend(t), await uwsgiBackend(t)];
  const routes = [
    { path: '/php', fastcgi: { backend: php.url, ...PHP } },
    { path: '/perl', uwsgi: { backend: python.url, modifier1: 5 } },
    { uwsgi: python.url },
  ];
  const proxy = await startProxy(t, { limits: { headerSize: '256KiB' }, routes });
  const large = 'x'.repeat(60_000);
  const status = async (path, headers) => (await proxy.request(path, { headers })).status;
  assert.deepEqual([await status('/php', { a: large, b: large }), await status('/', { a: large })], [200, 200]);
  assert.deepEqual([php.last.env.HTTP_A, php.last.env.HTTP_B, python.last.env.HTTP_A], [large, large, large]);
  assert.deepEqual([await status('/php', { a: large + large }), await status('/', { a: large, b: large })], [431, 431]);
  assert.deepEqual([python.last.modifier1, await status('/perl'), python.last.modifier1], [0, 200, 5]);
});

test('a FastCGI reply that is garbled or cut short is never passed as whole', async (t) => {
  let reply;
  const proxy = await phpProxy(t, await fastcgiBackend(t, (socket) => reply(socket)));
  for (const [parts, status] of [
    [[stdout('Status: 2'), stderr('noise'), record(6, '01\r\n\r\n', { padding: 5 }), endRequest()], 201],
    [[], 502],
    [[endRequest()], 502],
    [[Buffer.from('HTTP/1.1 200 OK\r\n\r\n')], 502],
    [[record(6, '\r\nok', { id: 2 }), endRequest()], 502],
    [[record(11, 'unknown')], 502],
    [[endRequest(3)], 502],
    [[endRequest(2)], 503],
  ]) {
    reply = (socket) => socket.end(Buffer.concat(parts));
    assert.equal((await proxy.request('/')).status, status);
  }
  for (const [head, ending] of [
    ['', ''],
    ['', stdout('')],
    ['', endRequest().subarray(0, 15)],
    ['Content-Length: 9\r\n', endRequest()],
  ]) {
    const replying = kit.signal();
    reply = (socket) => socket.write(stdout(`${head}\r\npart`), () => replying.resolve(socket));
    const [response] = await once(startRequest(proxy.url, '/').end(), 'response');
    (await replying).end(ending);
    await assert.rejects(kit.readAll(response));
  }
});

test('a FastCGI answer that comes before the upload is over reaches the client', async (t) => {
  const server = net.createServer((socket) =>
    socket.once('data', () => socket.end(wholeReply('Status: 413\r\n\r\nno'))),
  );
  const proxy = await phpProxy(t, await kit.listen(t, server, { scheme: 'tcp' }));
  const { status, text } = await proxy.request('/', { body: Buffer.alloc(8_000_000) });
  assert.deepEqual([status, text], [413, 'no']);
});

test('a side that does not read holds up the other, in both directions', async (t) => {
  const TOTAL = 128 * 2 ** 20;
  const piece = Buffer.alloc(2 ** 15);
  /** Writes until the stream has taken nothing for a while, and gives how much it took. */
  async function fill(stream, bytes) {
    let sent = 0;
    for (; sent < TOTAL; sent += piece.length) {
      const drained =
        stream.write(bytes) || once(stream, 'drain', { signal: AbortSignal.timeout(200) }).catch(() => false);
      if (!(await drained)) break;
    }
    return sent;
  }
  const server = net.createServer({ pauseOnConnect: true });
  const proxy = await phpProxy(t, await kit.listen(t, server, { scheme: 'tcp' }), { limits: { bodySize: '1GiB' } });
  const upload = startRequest(proxy.url, '/', { method: 'PUT', headers: { 'content-length': TOTAL } }).on(
    'error',
    () => {},
  );
  const connected = once(server, 'connection');
  assert.ok((await fill(upload, piece)) < TOTAL / 2);
  const [socket] = await connected;
  socket.write(stdout('\r\n'));
  const [response] = await once(upload, 'response');
  const sent = await fill(socket, stdout(piece));
  assert.ok(sent < TOTAL / 2);
  socket.resume().write(endRequest());
  assert.equal((await kit.readAll(response)).length, sent + piece.length);
  upload.destroy();
});

test('stderr reaches the log with the trace id, bounded and redacted, also after the response has ended', async (t) => {
  const replying = kit.signal();
  const app = await fastcgiBackend(t, (socket) =>
    socket.write(stdout('Content-Length: 2\r\n\r\nok'), () => replying.resolve(socket)),
  );
  const proxy = await kit.runProxy(t, { routes: [{ fastcgi: { backend: app.url, ...PHP } }] });
  assert.equal((await proxy.request('/a.php')).text, 'ok');
  (await replying).end(
    Buffer.concat([stderr('late\npass'), stderr('word=hunter2 '), stderr('more '.repeat(9000)), endRequest()]),
  );
  const entry = await until(() => proxy.ownLog().find((line) => line.stderr));
  const [access] = await proxy.logs(1);
  assert.match(entry.stderr, /^late\npassword=\[REDACTED\] (more ){1600,1640}more$/);
  assert.deepEqual(
    [entry.level, entry.trace_id, entry.script, entry.truncated, access.error],
    ['warn', access.trace_id, '/a.php', true, undefined],
  );
});

test('a long request’s stderr is logged while it runs, and no word is cut at the bound', (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const lines = [];
  const log = new StderrLog({ warn: (fields) => lines.push(fields.stderr) }, () => ({}));
  log.write(Buffer.from('first'));
  t.mock.timers.tick(1000);
  for (const text of [`second ${'s'.repeat(9000)}`, 'third']) log.write(Buffer.from(text));
  log.end();
  assert.deepEqual(lines, ['first', 'second']);
});
