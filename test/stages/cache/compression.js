import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { test } from 'node:test';
import zlib from 'node:zlib';
import { cachedSite, FRESH, stale, statusOf } from '../../kit/cache.js';
import { readAll, until } from '../../kit/index.js';

const textOf = (lines) => Array.from({ length: lines }, (_, i) => `<li>item ${i * i}</li>`).join('\n');
const [TEXT, LONG] = [textOf(200), textOf(40_000)];
const HTML = { 'content-type': 'text/html; charset=utf-8' };
const GZIP = { 'accept-encoding': 'gzip' };
const DECODERS = { gzip: zlib.createGunzip, br: zlib.createBrotliDecompress, zstd: zlib.createZstdDecompress };
const ENCODINGS = Object.keys(DECODERS).filter((name) => DECODERS[name]);

async function decoded({ headers, bytes }) {
  const decoder = DECODERS[headers['content-encoding']];
  return String(decoder ? await readAll(decoder().end(bytes)) : bytes);
}

test('compress', async (t) => {
  const { page, proxy } = await cachedSite(t, { route: { cache: false, compress: { types: ['model/*'] } } });

  await t.test('the coding follows the client’s weights, then the route’s order', async () => {
    const one = page({ headers: HTML, body: TEXT });
    const best = ENCODINGS.at(-1);
    for (const [accepted, expected] of [
      ['gzip, deflate, br, zstd', best],
      ['*', best],
      ['br;q=0.5, GZIP', 'gzip'],
      ['*, zstd;q=0, br;q=0', 'gzip'],
      ['gzip;q=0.2', 'gzip'],
      ['gzip;q=0.2, identity', undefined],
      ['gzip;q=0', undefined],
      ['deflate, identity;q=0', undefined],
      ['', undefined],
    ]) {
      const got = await one.get({ 'accept-encoding': accepted });
      assert.deepEqual(
        [accepted, got.headers['content-encoding'], got.headers.vary],
        [accepted, expected, 'Accept-Encoding'],
      );
      assert.equal(await decoded(got), TEXT);
    }
    assert.equal((await proxy.logs(1))[0].compression, best);
    assert.equal(await proxy.metric('tracegate_compressed_responses_total', { encoding: 'gzip' }), 3);
  });

  await t.test('bodies of every size that are compressed together each decode to themselves alone', async () => {
    const bodies = [1, 3, 4, 30, 2, 100, 1, 50].map((kib) => randomBytes(kib * 512 + 1).toString('hex'));
    const pages = bodies.map((body) => page({ headers: HTML, body }));
    for (const encoding of [...ENCODINGS, ...ENCODINGS]) {
      const all = await Promise.all(pages.map((one) => one.get({ 'accept-encoding': encoding })));
      assert.deepEqual(new Set(all.map(({ headers }) => headers['content-encoding'])), new Set([encoding]));
      assert.deepEqual(await Promise.all(all.map(decoded)), bodies);
    }
  });

  await t.test('the head describes the new bytes, for HEAD and a 304 too', async () => {
    const headers = { ...HTML, etag: '"v"', vary: 'Origin', 'accept-ranges': 'bytes', 'content-digest': 'sha-256=::' };
    const one = page((request) =>
      request.headers['if-none-match'] ? { status: 304, headers: { etag: '"v"' } } : { headers, body: TEXT },
    );
    for (const method of ['GET', 'HEAD']) {
      const got = (await one.get(GZIP, { method })).headers;
      assert.deepEqual(
        [got['content-encoding'], got.etag, got.vary, got['accept-ranges'], got['content-digest']],
        ['gzip', 'W/"v"', 'Origin, Accept-Encoding', undefined, undefined],
      );
    }
    for (const tag of ['W/"v"', '"v"']) {
      const got = await one.get({ ...GZIP, 'if-none-match': tag });
      assert.deepEqual([got.status, got.headers.etag, got.headers.vary], [304, tag, 'Accept-Encoding']);
    }
  });

  await t.test('what is coded, partial, small, incompressible or protected is left alone', async () => {
    for (const answer of [
      { headers: { ...HTML, 'content-encoding': 'custom' } },
      { headers: { ...HTML, 'content-range': `bytes 0-${TEXT.length - 1}/99999` }, status: 206 },
      { headers: { ...HTML, 'cache-control': ['max-age=1', 'No-Transform'] } },
      { headers: HTML, body: TEXT.slice(0, 1023) },
      { headers: HTML, body: randomBytes(2000) },
      { headers: { 'content-type': 'image/png' } },
      { headers: { 'content-type': 'application/grpc-web+json' } },
      { headers: { 'content-type': 'text/event-stream' } },
      { headers: {} },
    ]) {
      const got = await page({ body: TEXT, ...answer }).get(GZIP);
      assert.ok(got.bytes.equals(Buffer.from(answer.body ?? TEXT)), JSON.stringify(answer.headers));
    }
    for (const type of ['model/obj', 'image/svg+xml'])
      assert.equal(
        (await page({ headers: { 'content-type': type }, body: TEXT }).get(GZIP)).headers['content-encoding'],
        'gzip',
      );
  });

  await t.test('each piece of a stream reaches the client as it comes', async () => {
    for (const encoding of ENCODINGS) {
      const one = page((_, response) => void response.writeHead(200, HTML).write('<head>'));
      const decoder = (await one.open({ 'accept-encoding': encoding }).response).pipe(DECODERS[encoding]());
      let text = '';
      decoder.on('data', (piece) => {
        text += piece;
      });
      await until(() => text === '<head>');
      one.responses[0].end(LONG);
      await once(decoder, 'end');
      assert.ok(text === `<head>${LONG}`);
    }
  });

  await t.test('a stream that breaks off does not look whole', async () => {
    const one = page((_, response) => void response.writeHead(200, HTML).write(TEXT));
    const reading = readAll(await one.open(GZIP).response);
    one.responses[0].destroy();
    await assert.rejects(reading);
    await until(async () => (await proxy.metric('tracegate_buffered_bytes')) === 0);
  });
});

test('past the bound on encoders, a response goes out as it is until there is room', async (t) => {
  const { page, proxy } = await cachedSite(t, {
    route: { cache: false, compress: true },
    limits: { buffered: '3MiB' },
  });
  const one = page((_, response) => void response.writeHead(200, HTML).write(TEXT));
  const open = [];
  for (let i = 0; i < 3; i++) open.push(await one.open(GZIP).response);
  assert.deepEqual(
    open.map(({ headers }) => headers['content-encoding']),
    ['gzip', 'gzip', undefined],
  );
  assert.equal(await proxy.metric('tracegate_compressed_responses_total', { encoding: 'busy' }), 1);
  for (const response of open) response.destroy();
  await until(async () => (await proxy.metric('tracegate_buffered_bytes')) === 0);
  assert.equal((await one.open(GZIP).response).headers['content-encoding'], 'gzip');
});

test('with a cache, each coding is made once, and outlasts a 304', async (t) => {
  const { page, proxy } = await cachedSite(t, { route: { compress: true } });
  const runs = () => proxy.metric('tracegate_compressions_total');
  for (const body of [TEXT, LONG]) {
    const first = { headers: { ...HTML, ...stale(), etag: '"v"' }, body };
    const one = page((_, __, n) => (n === 1 ? first : { status: 304, headers: n === 2 ? stale() : FRESH }));
    await one.get();
    const [runsBefore, bytesBefore] = [await runs(), await proxy.metric('tracegate_cache_bytes')];
    const copies = new Map();
    for (const encoding of [...ENCODINGS, ...ENCODINGS]) {
      const got = await one.get({ 'accept-encoding': encoding });
      assert.deepEqual([got.headers['content-encoding'], +got.headers['content-length']], [encoding, got.bytes.length]);
      assert.ok((await decoded(got)) === body);
      copies.set(encoding, got.bytes.length);
    }
    assert.equal((await runs()) - runsBefore, ENCODINGS.length);
    const grown = (await proxy.metric('tracegate_cache_bytes')) - bytesBefore;
    assert.ok(Math.abs(grown - [...copies.values()].reduce((a, b) => a + b)) < 10);
    const [plain, part] = [await one.get(), await one.get({ ...GZIP, range: 'bytes=1-2000' })];
    assert.deepEqual([statusOf(plain), plain.headers.etag, plain.text === body], ['hit', '"v"', true]);
    assert.equal(part.text, body.slice(1, 2001));
    assert.equal((await one.get({ ...GZIP, 'if-none-match': 'W/"v"' })).status, 304);
  }
});
