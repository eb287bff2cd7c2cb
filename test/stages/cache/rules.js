import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { parseHttpDate } from '../../../dist/http/date.js';
import { listMembers, parseCacheControl, parseTargetedControl } from '../../../dist/stages/cache/directives.js';
import { cachedSite, FRESH, httpDate, stale, statusOf } from '../../kit/cache.js';
import { PROPERTY_RUNS, until } from '../../kit/index.js';

const cc = (value, more) => ({ 'cache-control': value, ...more });
const cdn = (value, more) => ({ 'cdn-cache-control': value, ...more });
const OLD = { 'last-modified': httpDate(-50_000) };

const REUSED = [
  [cc('MAX-AGE=90')],
  [cc('max-age="90"')],
  [cc('max-age=0000090')],
  [cc(`max-age=${'9'.repeat(40)}`)],
  [cc(['community="a, no-store"', 'max-age=90'])],
  [cc('max-age=90, max-age=0')],
  [cc('max-age=0, s-maxage=90')],
  [cc('max-age=90', { expires: 'never', pragma: 'no-cache' })],
  [cc('max-age=90, must-revalidate, proxy-revalidate')],
  [cc('max-age=90, no-store, must-understand')],
  [cc('max-age=90', { age: 'old' })],
  [cc('max-age=90', { age: '-500' })],
  [cc('max-age=90', { age: ['5', '500'] })],
  [cc('max-age=90', { date: 'yesterday' })],
  [{ expires: httpDate(900) }],
  [{ expires: httpDate(900).toUpperCase() }],
  [{ expires: 'Sunday, 03-Mar-58 10:00:00 GMT' }],
  [{ expires: 'Sun Mar  3 10:00:00 2158' }],
  [OLD],
  [OLD, 404],
  [cc('public', OLD), 418],
  [FRESH, 302],
  [FRESH, 503],
  [FRESH, 277],
  [cdn('max-age=90;note=1, other=(a "b,c")', cc('no-store', { expires: '0' }))],
  [cdn('max-age=0, max-age=90, no-store=?0')],
  [cdn('no-store, ', FRESH)],
  [cdn('', FRESH)],
];

const FETCHED_AGAIN = [
  [{}],
  [cc('max-age=0', OLD)],
  [cc('max-age=-90', OLD)],
  [cc("max-age='90'")],
  [cc('max-age = 90')],
  [cc('max-age=90s', { expires: httpDate(900) })],
  [cc('note="x, max-age=90"')],
  [cc('max-age=90, s-maxage=0')],
  [cc('max-age=90, Private')],
  [cc('max-age=90, private="x-a", private')],
  [cc('max-age=90, note="open, private')],
  [cc(['max-age=90', 'No-Store'])],
  [cc('max-age=90, no-cache')],
  [cc('max-age=90, must-understand'), 277],
  [cc('max-age=90', { age: '500, 5' })],
  [cc('max-age=90', { age: '9'.repeat(40) })],
  [cc('max-age=90', { date: httpDate(-500) })],
  [{ expires: '0', ...OLD }],
  [{ expires: '2158-03-03T10:00:00Z' }],
  [{ expires: 'Sun, 31 Feb 2158 10:00:00 GMT' }],
  [{ expires: httpDate(900).replace('GMT', '+0000') }],
  [{ expires: [httpDate(900), httpDate(901)] }],
  [{ expires: httpDate(900), date: httpDate(1000) }],
  [OLD, 302],
  [OLD, 500],
  [{ ...OLD, 'set-cookie': 'session=1' }],
  [FRESH, 412],
  [{ ...FRESH, 'content-range': 'bytes 0-6/100' }, 206],
  [{ ...FRESH, vary: ['accept', ' *'] }],
  [{ ...FRESH, vary: 'traceparent' }],
  [{ ...FRESH, 'content-type': 'text/event-stream' }],
  [cdn('private', FRESH)],
  [cdn('max-age=0', { expires: httpDate(900) })],
  [cdn('max-age="90"')],
  [cdn('max-age=90, @')],
];

test('the rules of RFC 9111', async (t) => {
  const { page, proxy } = await cachedSite(t);
  const secondAnswer = async ([headers, status]) => {
    const one = page({ status, headers });
    await one.get();
    return (await one.get()).text;
  };
  const exceptions = async (cases, expected) => {
    const answers = await Promise.all(cases.map(secondAnswer));
    return cases.filter((_, i) => answers[i] !== expected);
  };

  await t.test('what is fresh is reused', async () => assert.deepEqual(await exceptions(REUSED, 'fetch 1'), []));
  await t.test('all else is fetched again', async () =>
    assert.deepEqual(await exceptions(FETCHED_AGAIN, 'fetch 2'), []),
  );

  await t.test('a hit has the stored headers, its age, and the statuses of earlier caches', async () => {
    const headers = { ...FRESH, age: '40', link: ['</a>', '</b>'], 'cache-status': 'inner; hit', connection: 'x-hop' };
    const one = page({ headers: { ...headers, 'x-hop': '1' } });
    const [miss, hit, head] = [await one.get(), await one.get(), await one.get({}, { method: 'HEAD' })];
    assert.equal(miss.headers['cache-status'], 'inner; hit, tracegate; fwd=uri-miss; fwd-status=200; stored');
    assert.equal(hit.headers['cache-status'], `inner; hit, tracegate; hit; ttl=${600 - hit.headers.age}`);
    assert.ok(hit.headers.age >= 40);
    assert.deepEqual([hit.headers.link, hit.headers.date], ['</a>, </b>', miss.headers.date]);
    assert.equal(hit.headers['x-hop'], undefined);
    assert.deepEqual([statusOf(head), head.headers['content-length'], head.text], ['hit', '7', '']);
  });

  await t.test('the answer to HEAD is not stored for GET', async () => {
    const one = page({ headers: FRESH });
    await one.get({}, { method: 'HEAD' });
    assert.equal((await one.get()).text, 'fetch 2');
  });

  await t.test('Vary selects among variants', async () => {
    const one = page({ headers: { ...FRESH, vary: ['Accept-Language', 'x-b'] } });
    const requests = [{ 'accept-language': 'nl, fr' }, {}, { 'x-b': '' }, { 'accept-language': ['NL', 'fr'] }, {}];
    const answers = [];
    for (const headers of requests) answers.push(await one.get(headers));
    assert.deepEqual(
      answers.map(({ text }) => text.at(-1)),
      ['1', '2', '3', '1', '2'],
    );
    assert.match(statusOf(answers[1]), /^fwd=vary-miss/);
  });

  await t.test('a 304 renews the entry and updates its headers, but not those of its bytes', async () => {
    const first = { ...stale(), etag: '"v1"', ...OLD, 'x-kept': 'a', 'x-new': ['a', 'b'], 'content-digest': 'a' };
    const update = { ...FRESH, etag: '"v1"', 'x-new': 'c', 'content-length': '99', 'set-cookie': 'mine=1' };
    update['content-digest'] = 'b';
    const one = page((_, __, n) => (n === 1 ? { headers: first } : { status: 304, headers: update }));
    await one.get();
    const [renewed, hit] = [await one.get({ 'if-none-match': '"v0"' }), await one.get()];
    const { 'if-none-match': tag, 'if-modified-since': since } = one.requests[1].headers;
    assert.deepEqual([tag, since], ['"v1"', OLD['last-modified']]);
    for (const { status, text, headers } of [renewed, hit])
      assert.deepEqual([status, text, headers['x-kept'], headers['x-new']], [200, 'fetch 1', 'a', 'c']);
    assert.equal(hit.headers['content-digest'], 'a');
    assert.deepEqual([statusOf(renewed), statusOf(hit)], ['fwd=stale; fwd-status=304', 'hit']);
    assert.deepEqual([renewed.headers['set-cookie'], hit.headers['set-cookie']], [['mine=1'], undefined]);
  });

  await t.test('a 304 about another version leads to a whole fetch', async () => {
    const one = page((request, _, n) => ({
      status: request.headers['if-none-match'] ? 304 : 200,
      headers: { ...stale(), etag: `"v${n}"` },
    }));
    await one.get();
    assert.equal((await one.get()).text, 'fetch 3');
  });

  await t.test('a 304 that makes the response private ends its storage', async () => {
    const one = page({ headers: { ...stale(), etag: '"v"' } });
    await one.get();
    one.answer = { status: 304, headers: cc('private, max-age=90') };
    assert.equal((await one.get()).text, 'fetch 1');
    one.answer = {};
    assert.match(statusOf(await one.get()), /^fwd=uri-miss/);
  });

  await t.test('conditions and ranges are answered from the store', async () => {
    const one = page({ headers: { ...FRESH, etag: '"a,b"', ...OLD }, body: '0123456789' });
    await one.get();
    for (const [headers, status, text, range] of [
      [{ 'if-none-match': '"x", W/"a,b"' }, 304, ''],
      [{ 'if-none-match': '*', range: 'bytes=0-1' }, 304, ''],
      [{ 'if-none-match': '"x"', 'if-modified-since': httpDate(0) }, 200, '0123456789'],
      [{ 'if-modified-since': OLD['last-modified'] }, 304, ''],
      [{ 'if-modified-since': httpDate(-60_000) }, 200, '0123456789'],
      [{ 'if-modified-since': '3000' }, 200, '0123456789'],
      [{ range: 'bytes=2-4', 'if-range': '"a,b"' }, 206, '234', 'bytes 2-4/10'],
      [{ range: 'bytes=-3', 'if-range': OLD['last-modified'] }, 206, '789', 'bytes 7-9/10'],
      [{ range: 'bytes=8-99' }, 206, '89', 'bytes 8-9/10'],
      [{ range: 'bytes=10-' }, 416, '', 'bytes */10'],
      [{ range: 'bytes=2-4', 'if-range': 'W/"a,b"' }, 200, '0123456789'],
      [{ range: 'bytes=0-1,4-5' }, 200, '0123456789'],
    ]) {
      const got = await one.get(headers);
      assert.deepEqual([headers, got.status, got.text, got.headers['content-range']], [headers, status, text, range]);
    }
    assert.equal(one.requests.length, 1);
    assert.equal(statusOf(await one.get({ 'if-match': '"a,b"' })), 'fwd=bypass');
  });

  await t.test('a request’s directives are obeyed', async () => {
    for (const [response, request, expected] of [
      [FRESH, cc('no-cache'), 'fetch 2'],
      [FRESH, { pragma: 'no-cache' }, 'fetch 2'],
      [FRESH, cc('unknown', { pragma: 'no-cache' }), 'fetch 1'],
      [FRESH, cc('max-age=0'), 'fetch 2'],
      [FRESH, cc('min-fresh=700'), 'fetch 2'],
      [FRESH, cc('only-if-cached'), 'fetch 1'],
      [stale(), cc('max-stale'), 'fetch 1'],
      [stale(), cc('max-stale=5'), 'fetch 2'],
      [stale('must-revalidate'), cc('max-stale'), 'fetch 2'],
      [stale(), cc('only-if-cached'), '504 Gat'],
    ]) {
      const one = page({ headers: response });
      await one.get();
      assert.deepEqual([request, (await one.get(request)).text.slice(0, 7)], [request, expected]);
    }
    const one = page({ headers: FRESH });
    await one.get(cc('no-store'));
    assert.equal((await one.get()).text, 'fetch 2');
  });

  await t.test('stale-while-revalidate answers at once, and refreshes once', async () => {
    const one = page((_, __, n) => n === 1 && { headers: stale('stale-while-revalidate=300') });
    await one.get();
    for (let i = 0; i < 3; i++) assert.equal((await one.get({ range: 'bytes=0-' })).text, 'fetch 1');
    (await one.fetch(2)).writeHead(200, FRESH).end('new');
    await until(async () => (await one.get()).text === 'new');
    assert.deepEqual([one.requests.length, one.requests[1].headers.range], [2, undefined]);

    const late = page({ headers: stale('stale-while-revalidate=5') });
    await late.get();
    assert.equal((await late.get()).text, 'fetch 2');
  });

  await t.test('a stale response stands in for a failure only where that is allowed', async () => {
    const hangUp = (request) => void request.socket.destroy();
    for (const [headers, failure, status] of [
      [stale('stale-if-error=300'), { status: 503 }, 200],
      [stale('stale-if-error=300'), hangUp, 200],
      [stale('stale-if-error=300'), { status: 404 }, 404],
      [stale('stale-if-error=5'), hangUp, 502],
      [stale('stale-if-error=300, must-revalidate'), hangUp, 502],
      [stale(), { status: 503 }, 503],
      [stale(), hangUp, 200],
      [{ ...stale(), age: '900' }, hangUp, 502],
      [stale('s-maxage=600'), hangUp, 502],
      [cc('no-cache', { etag: '"v"' }), hangUp, 502],
    ]) {
      const one = page({ headers });
      await one.get();
      one.answer = failure;
      assert.deepEqual([headers, (await one.get()).status], [headers, status]);
    }
  });

  await t.test('an unsafe request that succeeds removes its target and what it names on the same host', async () => {
    const [target, named, foreign] = [1, 2, 3].map(() => page({ headers: FRESH }));
    const texts = async () => (await Promise.all([target, named, foreign].map((one) => one.get()))).map(statusOf);
    await texts();
    const headers = { location: `.${named.path}#top`, 'content-location': `http://other.test${foreign.path}` };
    target.answer = { status: 400, headers };
    await proxy.request(target.path, { method: 'DELETE' });
    assert.deepEqual(await texts(), ['hit', 'hit', 'hit']);
    target.answer = { status: 303, headers };
    assert.equal(statusOf(await proxy.request(target.path, { method: 'MKCOL' })), 'fwd=method');
    assert.deepEqual(
      (await texts()).map((status) => status === 'hit'),
      [false, false, true],
    );
  });
});

test('any date is read back from its HTTP form', () => {
  fc.assert(
    fc.property(fc.integer({ min: 0, max: 2 ** 31 - 1 }), fc.integer({ min: 1, max: 100 }), (seconds, factor) => {
      assert.equal(parseHttpDate(new Date(seconds * factor * 1000).toUTCString()), seconds * factor);
    }),
    PROPERTY_RUNS,
  );
});

test('no quoted text is taken for a directive, and no text hides a later no-store', () => {
  const text = fc.string({ unit: fc.constantFrom('"', '\\', ',', ' ', '=', ';', '(', 'private', 'max-age=5') });
  fc.assert(
    fc.property(text, (inner) => {
      const list = `note="${inner.replace(/["\\]/g, '\\$&')}", max-age=7`;
      assert.equal(listMembers(list).length, 2);
      for (const directives of [parseCacheControl(list), parseTargetedControl(list)])
        assert.deepEqual([[...directives.keys()], directives.get('max-age')], [['note', 'max-age'], '7']);
      assert.ok(parseCacheControl(`${inner}, no-store`).has('no-store'));
    }),
    PROPERTY_RUNS,
  );
});
