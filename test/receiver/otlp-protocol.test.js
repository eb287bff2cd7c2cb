import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import grpc from '@grpc/grpc-js';
import { readPartialSuccess, readStatus } from '../../dist/telemetry/export/responses.js';
import { atEnd, backend, freePort, readAll, request, startProxy, until } from '../kit/index.js';
import { logsOf, newId, pairs, post, receiving, span, spansOf, withReceiver } from '../kit/receiver.js';
import { toProtobuf } from '../kit/receiver-core.js';
import { healthBecomes, otlpCollector } from '../kit/telemetry.js';

const SERVICES = { traces: 'trace.v1.Trace', logs: 'logs.v1.Logs', metrics: 'metrics.v1.Metrics' };
const LISTEN = { listen: '127.0.0.1:0', grpc: '127.0.0.1:0' };
const GZIP = { 'content-encoding': 'gzip' };
const metricsOf = (name) => ({
  resourceMetrics: [{ resource: {}, scopeMetrics: [{ metrics: [{ name, gauge: { dataPoints: [{ asInt: '1' }] } }] }] }],
});

/** A protobuf field that holds these bytes. */
function field(number, ...parts) {
  const bytes = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const varint = (n) => (n < 128 ? [n] : [(n & 127) | 128, ...varint(n >> 7)]);
  return Buffer.concat([Buffer.from([...varint(number * 8 + 2), ...varint(bytes.length)]), bytes]);
}
const ids = () => [field(1, Buffer.from(newId(16), 'hex')), field(2, Buffer.from(newId(8), 'hex'))];

/** Resolves to the response's bytes, or to the error. */
function grpcSender(t, url, options) {
  const client = new grpc.Client(new URL(url).host, grpc.credentials.createInsecure(), options);
  atEnd(t, () => client.close());
  const same = (bytes) => bytes;
  return (signal, bytes, headers = {}) =>
    new Promise((resolve) => {
      const metadata = new grpc.Metadata();
      for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
      const path = `/opentelemetry.proto.collector.${SERVICES[signal]}Service/Export`;
      client.makeUnaryRequest(path, same, same, bytes, metadata, (error, answer) => resolve(error ?? answer));
    });
}

test('the receiver', async (t) => {
  const { proxy, sink, config } = await receiving(t, { receiver: LISTEN });
  const [plainGrpc, gzipGrpc] = [{}, { 'grpc.default_compression_algorithm': 2 }].map((options) =>
    grpcSender(t, proxy.grpcUrl, options),
  );

  await t.test('takes every signal in every encoding, and passes it on in every protocol', async () => {
    const ways = [
      (signal, json) => proxy.post(signal, json),
      (signal, json) =>
        proxy.post(signal, gzipSync(JSON.stringify(json)), {
          ...GZIP,
          'content-type': 'application/json; charset=utf-8',
        }),
      (signal, json) => proxy.post(signal, toProtobuf(signal, json)),
      (signal, json) => proxy.post(signal, gzipSync(toProtobuf(signal, json)), GZIP),
      (signal, json) => plainGrpc(signal, toProtobuf(signal, json)),
      (signal, json) => gzipGrpc(signal, toProtobuf(signal, json)),
    ];
    for (const protocol of ['http/protobuf', 'http/json', 'grpc']) {
      const { otlp, received } = await otlpCollector(t, protocol);
      await proxy.reload({ ...config, otlp });
      for (const [n, send] of ways.entries()) {
        await send('traces', spansOf('shop', [span({ name: `${n}` })]));
        await send('logs', logsOf('shop', [{ severityText: `${n}` }]));
        await send('metrics', metricsOf(`${n}`));
      }
      await until(() => Object.values(received).every(({ length }) => length >= ways.length));
      for (const items of Object.values(received))
        assert.equal(
          items
            .map((item) => item.name ?? item.severityText)
            .sort()
            .join(''),
          '012345',
        );
    }
  });

  await t.test('alters no byte, not even of fields that it does not know', async () => {
    const bodies = [];
    const raw = await backend(t, async (incoming, response) => response.end(void bodies.push(await readAll(incoming))));
    await proxy.reload({ ...config, otlp: { endpoint: raw.url, flushInterval: '1ms' } });
    const unknown = field(99, 'new');
    const sent = field(
      1,
      field(1, unknown),
      field(3, 'https://schema'),
      unknown,
      field(2, field(1, field(1, 'lib')), unknown, field(2, ...ids(), unknown)),
    );
    const response = await proxy.post('traces', sent);
    assert.deepEqual(
      [response.status, response.headers['content-type'], response.text],
      [200, 'application/x-protobuf', ''],
    );
    assert.deepEqual(await until(() => bodies[0]), sent);
    await proxy.reload(config);
  });

  await t.test('keeps events, links and status through JSON', async () => {
    const sent = span({
      error: 'broken',
      flags: 257,
      droppedEventsCount: 2,
      events: [{ timeUnixNano: '1790000000123456789', name: 'retry', attributes: pairs({ n: 1 }) }],
      links: [{ traceId: newId(16), spanId: newId(8), traceState: 'a=1' }],
    });
    assert.equal((await proxy.report('shop', { ...sent, traceId: sent.traceId.toUpperCase(), novelty: 1 })).text, '{}');
    assert.deepEqual((await sink.spans(1))[0], { ...sent, attributes: {}, resource: { 'service.name': 'shop' } });
  });

  await t.test('rejects spans with bad ids, and takes the rest', async () => {
    const good = span();
    const answer = await proxy.report('shop', span({ traceId: 'xyz' }), good, span({ spanId: '0'.repeat(16) }));
    assert.deepEqual(answer.json().partialSuccess, {
      rejectedSpans: '2',
      errorMessage: 'Span.traceId must be 16 bytes, which JSON has as 32 hex digits',
    });
    assert.equal((await sink.spans(2))[1].spanId, good.spanId);
    assert.equal(readPartialSuccess(await plainGrpc('traces', field(1, field(2, field(2))))).rejected, 1);
  });

  await t.test('refuses what is wrong, with the cause', async () => {
    const nested = (depth) => (depth === 0 ? Buffer.alloc(0) : field(5, field(1, nested(depth - 1))));
    const deep = field(1, field(2, field(2, ...ids(), field(9, field(2, nested(40))))));
    const bomb = Buffer.alloc(17 * 2 ** 20);
    const cases = [
      [400, /^invalid JSON/, '{"resourceSpans": hunter2}'],
      [
        400,
        /^resourceSpans\[0\]\.scopeSpans\[0\]\.spans\[0\]\.kind: expected a whole number/,
        spansOf('a', [span({ kind: 'x' })]),
      ],
      [400, /nested more than 64 deep/, '['.repeat(10_000)],
      [400, /nested more than 64 deep/, deep],
      [400, /a field is longer than its message/, toProtobuf('traces', spansOf('a', [span()])).subarray(0, -1)],
      [400, /Span\.name has the wrong type/, field(1, field(2, field(2, ...ids(), [0x28, 1])))],
      [400, /^invalid gzip/, '{}', GZIP],
      [413, /16777216 bytes after decompression/, gzipSync(bomb, { level: 1 }), GZIP],
      [413, /16777216 bytes/, bomb],
      [413, /65536 items/, Buffer.alloc(140_000, field(1))],
      [413, /1000000 values/, `[${'0,'.repeat(1_000_000)}0]`],
      [415, /Content-Type must be/, '{}', { 'content-type': 'text/plain' }],
      [415, /gzip/, '{}', { 'content-encoding': 'br' }],
      [403, /web pages/, '{}', { origin: 'http://site.example', host: 'site.example' }],
    ];
    for (const [status, cause, body, headers] of cases) {
      const response = await proxy.post('traces', body, headers);
      const { message } = body instanceof Uint8Array ? readStatus(response.bytes) : response.json();
      assert.equal(response.status, status, message);
      assert.match(message, cause);
      assert.doesNotMatch(message, /hunter2/);
    }
    assert.deepEqual(
      [(await request(proxy.receiverUrl, '/v1/traces')).status, (await proxy.post('profiles', {})).status],
      [405, 404],
    );
    assert.deepEqual([(await plainGrpc('traces', deep)).code, (await plainGrpc('traces', bomb)).code], [3, 8]);
    assert.equal(await proxy.metric('tracegate_receiver_requests_total', { result: 'too_large' }), 5);
    assert.equal(await proxy.metric('tracegate_receiver_memory_bytes', { use: 'reading' }), 0);
  });

  await t.test('passes on only the signals that are listed, if any are', async () => {
    await proxy.reload({ ...config, otlp: { ...sink.otlp, signals: ['traces'] } });
    assert.equal((await proxy.post('logs', logsOf('shop', [{ severityText: 'first' }]))).status, 200);
    await proxy.reload({
      ...config,
      otlp: { ...sink.otlp, signals: ['traces'] },
      receiver: { ...LISTEN, signals: ['logs'] },
    });
    await proxy.post('logs', logsOf('shop', [{ severityText: 'second' }]));
    assert.equal((await until(() => sink.received.logs[0])).severityText, 'second');
  });

  await t.test('takes more memory only after a restart', async () => {
    const larger = { ...config, receiver: { ...LISTEN, memory: '1GiB' } };
    assert.deepEqual(await proxy.reload(larger), ['receiver.memory']);
    assert.deepEqual(await proxy.reload(larger), ['receiver.memory']);
  });

  await t.test('asks for its token, and keeps its addresses until a restart', async () => {
    assert.deepEqual(await proxy.reload({ ...config, receiver: { listen: '127.0.0.1:0', token: 's3cret' } }), [
      'receiver.grpc',
    ]);
    const statuses = async (headers) => [
      (await proxy.post('logs', {}, headers)).status,
      (await plainGrpc('logs', Buffer.alloc(0), headers)).code,
    ];
    assert.deepEqual(await statuses({}), [401, 16]);
    assert.deepEqual(await statuses({ authorization: 'Bearer wrong' }), [401, 16]);
    assert.deepEqual(await statuses({ authorization: 'Bearer s3cret' }), [200, undefined]);
  });

  await t.test('does not pass telemetry round in a circle', async () => {
    await proxy.reload({ ...config, otlp: { endpoint: proxy.receiverUrl, flushInterval: '1ms' } });
    await proxy.post('logs', logsOf('shop', [{}]));
    assert.match((await healthBecomes(proxy, 'receiver-logs', 'down')).detail, /leads back to its own receiver/);
    assert.equal(await proxy.metric('tracegate_telemetry_dropped_total', { output: 'receiver' }), 1);
  });

  await t.test('tells services to retry while the collector is away, and loses nothing that it took', async () => {
    const away = await otlpCollector(t, 'http/protobuf');
    away.fault = (response) => response.writeHead(503).end();
    await proxy.reload({
      ...config,
      otlp: { ...away.otlp, timeout: '500ms' },
      receiver: { ...LISTEN, memory: '128KiB' },
    });
    const batch = () =>
      spansOf(
        'shop',
        Array.from({ length: 10 }, () => span({ name: 'x'.repeat(1000) })),
      );
    let taken = 0;
    const refused = await until(async () => {
      const response = await proxy.post('traces', batch());
      if (response.status === 200) taken += 10;
      return response.status !== 200 && response;
    });
    assert.deepEqual([refused.status, refused.headers['retry-after']], [503, '1']);
    const { code, metadata } = await plainGrpc('traces', toProtobuf('traces', batch()));
    assert.deepEqual([code, readStatus(metadata.get('grpc-status-details-bin')[0]).retryAfter], [14, 1000]);
    await healthBecomes(proxy, 'receiver-traces', 'down');
    away.fault = undefined;
    await until(async () => (await proxy.metric('tracegate_receiver_queued_items')) === 0);
    assert.equal(away.received.traces.length, taken);
  });
});

test('a receiver can be added and removed by a reload, and its thread is replaced when it dies', async (t) => {
  const routes = [{ respond: {} }];
  const proxy = await startProxy(t, { routes });
  assert.deepEqual(await proxy.api('services'), { secs: 0, services: [], edges: [], breaks: [] });
  const taken = new URL(proxy.url).host;
  await assert.rejects(proxy.reload({ routes, receiver: taken }), /cannot listen on .*receiver\.listen/);

  const started = once(process, 'worker');
  await proxy.reload({ routes, trace: { sampled: true }, receiver: `127.0.0.1:${await freePort()}` });
  const { receiverUrl, report } = await withReceiver(proxy);
  await report('shop', span());
  assert.equal(await proxy.metric('tracegate_receiver_items_total'), 1);
  await (await started)[0].terminate();
  const { status, headers } = await proxy.request('/');
  assert.deepEqual([status, (await proxy.api(`requests/${headers['x-request-id']}`)).request.status], [200, 200]);
  await healthBecomes(proxy, 'otlp', 'ok');
  assert.equal((await report('shop', span())).status, 200);
  assert.deepEqual(
    [await proxy.metric('tracegate_receiver_items_total'), await proxy.metric('tracegate_receiver_restarts_total')],
    [2, 1],
  );

  await proxy.reload({ routes });
  await until(() =>
    post(receiverUrl, 'logs', {}).then(
      () => false,
      () => true,
    ),
  );
});

test("the collector's words about what is passed on reach the health API as one short line", async (t) => {
  let answer = [400, { message: `bad\nbatch ${'x '.repeat(1000)}` }];
  const sink = await backend(t, async (incoming, response) => {
    await readAll(incoming);
    response.writeHead(answer[0], { 'content-type': 'application/json' }).end(JSON.stringify(answer[1]));
  });
  const { proxy } = await receiving(t, { otlp: { endpoint: sink.url, flushInterval: '10ms' } });
  await proxy.report('shop', span());
  const { detail } = await healthBecomes(proxy, 'receiver-traces', 'down');
  assert.equal(detail.length, 512);
  assert.match(detail, /^the collector answered 400: bad batch x .*…$/);

  answer = [200, { partialSuccess: { errorMessage: 'an attribute is deprecated' } }];
  await proxy.report('shop', span());
  const warned = await healthBecomes(proxy, 'receiver-traces', 'ok');
  assert.equal(warned.detail, 'the collector warns: an attribute is deprecated');
});
