import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { Attempt } from '../../dist/request/attempt.js';
import { Exchange } from '../../dist/request/exchange.js';
import { isPackable, PackedRecord } from '../../dist/telemetry/recent/packed-record.js';
import { RecordPages } from '../../dist/telemetry/recent/record-pages.js';
import { ratioSampler } from '../../dist/trace/sampling.js';
import { Tracer } from '../../dist/trace/tracer.js';
import { backend, http2Client, PROPERTY_RUNS, rawConnection, startProxy, until } from '../kit/index.js';

const PEER = { ip: '10.0.0.1', port: 1, serverIp: '10.0.0.2', serverPort: 2, secure: false };
const TRACER = new Tracer({ generate: true, extract: [], inject: [], sampler: ratioSampler(0) });
/** The fields that a packable record has at their first value, or that follow from the request's head. */
const FIXED = ['error', 'subRequests', 'madeFor', 'lines', 'attempts', 'headers', 'target', 'path', 'peer', 'trace'];
const TEXT = ['requestId', 'forwardTarget', 'spanId', 'traceId'];

/** Gives every other field a value of its own, so that a field which packing forgets is found. */
function fill(record, mark) {
  for (const key of Object.keys(record)) {
    if (FIXED.includes(key)) continue;
    if (key === 'parsedAuthority') record[key] = { ...record[key], mark };
    else record[key] = TEXT.includes(key) ? `${key}-${mark}` : { key, mark };
  }
  return record;
}

const bytes = fc.string({
  unit: fc.integer({ min: 0x20, max: 0xff }).map((code) => String.fromCharCode(code)),
  maxLength: 900,
});
const requests = fc.record({
  target: bytes.map((text) => `/${text}`),
  headers: fc.dictionary(fc.stringMatching(/^[a-z0-9:-]{1,12}$/), bytes, { noNullPrototype: true }),
  proxied: fc.boolean(),
  traced: fc.boolean(),
});

function exchangeOf({ target, headers, proxied, traced }, mark) {
  const head = { method: 'GET', target, version: '1.1', authority: 'a.test', headers, lines: [] };
  const exchange = fill(new Exchange(PEER, head), mark);
  if (proxied) exchange.attempts = [fill(new Attempt({}, '1.1'), mark)];
  const trace = TRACER.start(() => undefined, true, 'GET');
  if (traced) exchange.trace = fill(trace, mark);
  return exchange;
}

function assertIsCopy(packed, exchange) {
  const { start, end, status, failed, routeName, requestId, target, trace } = exchange;
  assert.deepEqual(packed.unpack(), exchange);
  const searchable = { start, end, status, failed, routeName, requestId, target };
  assert.deepEqual(packed.searchable, { ...searchable, trace: trace && { traceId: trace.traceId } });
}

test('a record comes back whole, whatever was packed in its place before', () => {
  const pages = new RecordPages(1);
  fc.assert(
    fc.property(fc.array(requests, { minLength: 1, maxLength: 4 }), (list) => {
      let packed;
      for (const exchange of list.map(exchangeOf)) {
        assert.ok(isPackable(exchange));
        if (packed) packed.pack(exchange, pages.next());
        else packed = new PackedRecord(exchange, pages.next());
        assertIsCopy(packed, exchange);
      }
    }),
    PROPERTY_RUNS,
  );
});

test('pages are few and reused, but never while they hold one of the latest records', () => {
  const samples = fc.sample(requests, { ...PROPERTY_RUNS, numRuns: 37 });
  for (const [size, mostPages] of [
    [1, 2],
    [63, 2],
    [64, 2],
    [65, 3],
    [130, 4],
  ]) {
    const pages = new RecordPages(size);
    const latest = [];
    const used = [new Set()];
    for (let mark = 0; mark < 700; mark++) {
      // The first call finds every page written over, and the second does not.
      if (mark === 300 || mark === 333) pages.dropStale();
      if (mark === 333) used.push(new Set());
      const exchange = exchangeOf(samples[mark % samples.length], mark);
      const page = pages.next();
      used.at(-1).add(page);
      if (latest.push([new PackedRecord(exchange, page), exchange]) > size) latest.shift();
      assertIsCopy(...latest[0]);
    }
    assert.deepEqual([used[0].size, used[1].size], [mostPages, mostPages]);
    assert.equal(new Set([...used[0], ...used[1]]).size, mostPages * 2);
  }
});

test('as the store wraps around, each entry shows what its log line says, and slow ones stay', async (t) => {
  const origin = await backend(t, (request, response) =>
    setTimeout(() => response.end(), request.url === '/slow' ? 250 : 0),
  );
  const proxy = await startProxy(t, {
    listen: { address: '127.0.0.1:0', h2c: true },
    admin: { requests: { size: 4, slowerThan: '200ms' } },
    routes: [{ path: '/own', respond: {} }, { proxy: origin.url }],
  });
  const overHttp2 = http2Client(t, proxy.url);
  await proxy.request('/slow');
  for (let i = 0; i < 14; i++) {
    const headers = { 'x-filler': 'é'.repeat(((i * 7) % 5) * 100), 'x-twice': ['a', `${i}`] };
    const path = `/${i % 3 ? 'page' : 'own'}/${i}?n=${i}`;
    await (i % 2 ? overHttp2.send({ ':path': path, ...headers }) : proxy.request(path, { headers }));
  }
  const lines = await proxy.logs(15);
  const items = await until(async () => {
    const found = (await proxy.api('requests')).items;
    return found[0].path === '/page/13' && found;
  });
  for (const { id: _, failed: __, ...fields } of items)
    assert.deepEqual(
      fields,
      lines.find((line) => line.request_id === fields.request_id),
    );
  assert.deepEqual(
    items.slice(0, 4).map(({ path }) => path),
    ['/page/13', '/own/12', '/page/11', '/page/10'],
  );
  assert.equal(items.at(-1).path, '/slow');
});

test('a sub-request that begins after its request was stored is shown with it, wherever the store has got to', async (t) => {
  const shadow = await backend(t);
  const proxy = await startProxy(t, {
    admin: { requests: { size: 3, slowerThan: '1h' } },
    routes: [{ path: '/copied', mirror: shadow.url, respond: {} }, { respond: {} }],
  });
  for (let round = 1; round <= 4; round++) {
    const upload = rawConnection(t, proxy.url);
    upload.write(`POST /copied HTTP/1.1\r\nhost: a\r\nx-request-id: late-${round}\r\ncontent-length: 4\r\n\r\nab`);
    // The log is what is watched, since a look at the entry would fix its description.
    await proxy.logs(round * 2 - 1);
    await proxy.request('/other');
    await proxy.logs(round * 2);
    upload.write('cd');
    await until(async () => (await proxy.metric('tracegate_mirror_sent_total')) === round);
    const [other, copied] = (await proxy.api('requests')).items;
    assert.deepEqual([other.path, copied.request_id], ['/other', `late-${round}`]);
    const { spans } = await proxy.api(`requests/${copied.id}`);
    assert.equal(spans.filter(({ attributes }) => attributes['tracegate.subrequest'] === 'mirror').length, 1);
  }
});
