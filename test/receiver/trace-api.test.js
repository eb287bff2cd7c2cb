import assert from 'node:assert/strict';
import { test } from 'node:test';
import { causeOf } from '../../dist/receiver/explain/cause.js';
import { addSkewAndCriticalPath } from '../../dist/receiver/explain/span-tree.js';
import { freePort, startProxy } from '../kit/index.js';
import { childOf, logsOf, newId, pairs, receiving, span } from '../kit/receiver.js';

test('with no collector, the API', async (t) => {
  const redact = { headers: ['x-tenant'], patterns: ['\\d{16}'] };
  const { proxy, call } = await receiving(t, { otlp: undefined, trace: { sampled: true }, redact });

  await t.test("joins the services' spans and logs to the proxy's, and names the cause", async () => {
    const context = await call('/502', { 'x-request-id': 'order/7' });
    const shop = childOf(context, { name: 'GET /cart', error: '', ms: 20 });
    const thrown = pairs({ 'exception.type': 'TypeError', 'exception.message': '<b>no</b> price' });
    const link = { traceId: newId(16), spanId: newId(8) };
    const stock = childOf(shop, {
      name: 'price',
      kind: 5,
      error: '',
      events: [{ name: 'exception', attributes: thrown }],
      links: [link],
    });
    await proxy.report('stock', stock);
    await proxy.report('shop', shop);
    const record = {
      traceId: context.traceId,
      spanId: stock.spanId,
      timeUnixNano: '5000000',
      severityNumber: 17,
      body: { stringValue: 'no price' },
    };
    await proxy.post('logs', logsOf('stock', [record]));

    const { spans, logs, resources, requests } = await proxy.api(`traces/${context.traceId}`);
    assert.deepEqual(spans.map(({ service, kind }) => `${service} ${kind}`).sort(), [
      'shop server',
      'stock consumer',
      'tracegate client',
      'tracegate server',
    ]);
    const shown = spans.find(({ spanId }) => spanId === stock.spanId);
    assert.deepEqual(
      [shown.received, shown.links, resources[shown.resource]],
      [true, [{ ...link, attributes: {} }], { 'service.name': 'stock' }],
    );
    assert.deepEqual(logs, [
      { service: 'stock', time: 5, spanId: stock.spanId, level: 'error', body: 'no price', attributes: {} },
    ]);

    const cause = {
      kind: 'failed',
      service: 'stock',
      spanId: stock.spanId,
      message: 'stock failed in "price": TypeError: <b>no</b> price.',
    };
    for (const id of [requests[0].id, encodeURIComponent('order/7')])
      assert.deepEqual((await proxy.api(`requests/${id}`)).cause, cause);

    const edge = (await proxy.api('services')).edges.find(({ from }) => from === 'tracegate');
    assert.deepEqual([edge.to, edge.requests, edge.errors, Math.round(edge.p50 * 100)], ['shop', 1, 1, 2]);
    assert.equal(await proxy.metric('tracegate_service_errors_total', { from: 'shop', to: 'stock' }), 1);
  });

  await t.test('redacts whatever a service sends', async () => {
    const list = { arrayValue: { values: [{ stringValue: 'hunter2' }] } };
    const attributes = {
      'http.request.header.authorization': list,
      'http.request.header.x-tenant': list,
      'url.full': 'https://user:hunter2@db/?token=hunter2',
      'db.password': 'hunter2',
      card: '4111111111111111',
      nested: { kvlistValue: { values: pairs({ apiKey: 'hunter2' }) } },
      raw: { bytesValue: Buffer.from('hunter2').toString('base64') },
      'gen_ai.usage.input_tokens': 12,
      'error.code': 'E1',
    };
    const secret = 'Bearer hunter2';
    const sent = span({
      name: secret,
      error: secret,
      attributes,
      events: [{ name: secret, attributes: pairs(attributes) }],
    });
    await proxy.report(secret, sent);
    await proxy.post(
      'logs',
      logsOf('shop', [{ traceId: sent.traceId, body: { stringValue: '{"user":"ann","password":"hunter2"}' } }]),
    );
    const view = await proxy.api(`traces/${sent.traceId}`);
    const everything = JSON.stringify([view, await proxy.api('services')]) + (await proxy.admin('/metrics')).text;
    assert.doesNotMatch(everything, /hunter2|4111111111111111|aHVudGVy/);
    assert.equal(view.logs[0].body, '{"user":"ann","password":"[REDACTED]"}');
    assert.deepEqual(
      [view.spans[0].attributes['gen_ai.usage.input_tokens'], view.spans[0].attributes['error.code']],
      [12, 'E1'],
    );
  });

  await t.test('gives a trace of 5,000 spans, each inside the last', async () => {
    const context = await call('/500');
    const chain = [childOf(context, { error: '' })];
    while (chain.length < 5000) chain.push(childOf(chain.at(-1), { kind: 1, error: '' }));
    await proxy.report('shop', ...chain.toReversed());
    assert.equal((await proxy.api(`traces/${context.traceId}`)).spans.length, 5002);
    assert.equal((await proxy.api(`requests/${context.requestId}`)).cause.spanId, chain.at(-1).spanId);
  });
});

test("without a receiver, the cause comes from the proxy's own spans", async (t) => {
  const upstream = `127.0.0.1:${await freePort()}`;
  const proxy = await startProxy(t, { routes: [{ proxy: `http://${upstream}` }] });
  const { cause } = await proxy.api(`requests/${(await proxy.request('/')).headers['x-request-id']}`);
  assert.ok(cause.message.startsWith(`The call from tracegate to ${upstream} failed: `), cause.message);
});

/** Views from rows of id, parent, service, start, duration and more. */
const views = (...rows) =>
  rows.map(([spanId, parentSpanId, service, start, durationMs, more]) => {
    const received = service !== 'proxy' || undefined;
    return {
      spanId,
      parentSpanId,
      service,
      start,
      durationMs,
      name: spanId,
      kind: 'internal',
      attributes: {},
      failed: false,
      received,
      ...more,
    };
  });
const causeIn = ([server, ...others], failed) => causeOf({ request: { failed }, spans: [server] }, others, 1000);

test('a slow request is put down to the span that it waited for, whatever the clocks say', () => {
  const spans = views(
    ['request', undefined, 'proxy', 0, 2000],
    ['shop', 'request', 'shop', 60_000, 1980, { kind: 'server' }],
    ['beside', 'shop', 'shop', 60_020, 1400],
    ['query', 'shop', 'shop', 60_010, 1500],
    ['afterwards', 'shop', 'shop', 61_000, 9000],
    ['a', 'b', 'loop', 0, 5000],
    ['b', 'a', 'loop', 0, 5000],
  );
  assert.equal(causeIn(spans, false).message, 'shop spent 1.50 s of the request\'s 2.00 s in "query".');
  addSkewAndCriticalPath(spans);
  assert.deepEqual([spans[3].skewMs, spans[3].critical, spans[2].critical], [-59_990, [[20, 1500]], undefined]);
});

test('a span that starts within its caller stays where it is, unless only its clock can explain its end', () => {
  const skew = (start, durationMs, caller) => {
    const spans = views(
      ['call', undefined, 'proxy', 0, 2000, caller],
      ['shop', 'call', 'shop', start, durationMs, { kind: 'server' }],
    );
    addSkewAndCriticalPath(spans);
    return spans[1].skewMs;
  };
  assert.equal(skew(60, 1960), undefined);
  assert.equal(skew(1500, 1000, { failed: true }), undefined);
  assert.equal(skew(1010, 1980), -1000);
  assert.equal(skew(1010, 1980, { failed: true, attributes: { 'http.response.status_code': 500 } }), -1000);
});

test('only what a request depended on is its cause', async (t) => {
  const call = (host, more, attributes) => ({
    kind: 'client',
    phases: {},
    attributes: { 'server.address': host, ...attributes },
    ...more,
  });
  const failed = { failed: true };
  const mirror = call('shadow', failed, { 'tracegate.subrequest': 'mirror' });
  const causeWith = (durationMs, hasFailed, ...rows) =>
    causeIn(views(['request', undefined, 'proxy', 0, durationMs], ...rows), hasFailed)?.spanId;

  await t.test('not a mirror', () => {
    const copy = [
      ['copy', 'request', 'proxy', 1, 1900, mirror],
      ['shadow', 'copy', 'shadow', 2, 1890, failed],
    ];
    assert.equal(causeWith(10, true, ['attempt', 'request', 'proxy', 0, 9, call('shop', failed)], ...copy), 'attempt');
    assert.equal(causeWith(10, true, ...copy), 'request');
    assert.equal(causeWith(10, false, ...copy), undefined);
    assert.equal(causeWith(2000, false, ['attempt', 'request', 'proxy', 0, 1800, call('shop')], ...copy), 'attempt');
  });

  await t.test('not a retried attempt, a 404 or a handled error, when the proxy failed after them', () => {
    const first = ['first', 'request', 'proxy', 0, 1, call('shop', failed)];
    const second = (...more) => ['second', 'request', 'proxy', 1, 5, call('shop', ...more)];
    assert.equal(causeWith(10, true, first, second(), ['handled', 'second', 'shop', 2, 1, failed]), 'request');
    assert.equal(causeWith(10, true, first, second(failed, { 'error.type': '404' })), 'request');
  });

  await t.test("a stage's client span goes by its name", () => {
    const spans = views(
      ['request', undefined, 'proxy', 0, 10],
      ['look up tenant', 'request', 'proxy', 0, 5, { kind: 'client', failed: true }],
    );
    assert.equal(causeIn(spans, true).message, 'proxy failed in "look up tenant".');
  });
});

test('an error that was handled does not explain one that came up', () => {
  const failed = { failed: true };
  const spans = views(
    ['request', undefined, 'proxy', 0, 10, failed],
    ['shop', 'request', 'shop', 0, 10, failed],
    ['cache', 'shop', 'shop', 0, 1],
    ['lookup', 'cache', 'shop', 0, 1],
    ['miss', 'lookup', 'shop', 0, 1, failed],
    ['charge', 'shop', 'shop', 2, 5, failed],
    ['bank', 'charge', 'bank', 3, 3, { ...failed, kind: 'server', attributes: { 'http.response.status_code': 503 } }],
  );
  assert.equal(causeIn(spans, true).message, 'bank failed in "bank": it answered with status 503.');
});
