import assert from 'node:assert/strict';
import { PassThrough, Transform } from 'node:stream';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { MemoryBudget } from '../../dist/memory/budget.js';
import { borrow } from '../../dist/memory/buffer-pool.js';
import { ActiveRequest } from '../../dist/request/active-request.js';
import { ProxyError } from '../../dist/request/errors.js';
import { Exchange } from '../../dist/request/exchange.js';
import { backend, signal, startProxy, until } from '../kit/index.js';

/** A request whose protocol only notes what it is told to write. */
class Noting extends ActiveRequest {
  wrote = [];
  accepts = true;
  unsentBytes = 0;
  resumed = 0;
  stopped = [];

  constructor(...stages) {
    const head = { method: 'GET', target: '/', version: '1.1', authority: 'a', headers: {}, lines: [] };
    const runtime = { limits: { sendTimeout: 1000 }, budget: new MemoryBudget(2 ** 30), finish() {} };
    super(new Exchange({ ip: '127.0.0.1' }, head), runtime);
    this.begun = true;
    this.response.stages = stages.map((response, index) => ({ name: `stage ${index}`, response }));
    this.response.producer = { cancel: (reason) => this.stopped.push(reason?.code), resume: () => this.resumed++ };
  }

  writeWhole({ status }, body) {
    this.wrote.push(status, String(body ?? '').split('\n')[0], 'end');
  }
  writeHead({ status }) {
    this.wrote.push(status);
  }
  writeBody(chunk) {
    this.wrote.push(String(chunk));
    return this.accepts;
  }
  writeEnd(trailers = []) {
    this.wrote.push(...trailers, 'end');
  }
  reset() {
    this.wrote.push('reset');
  }
  release() {}
  settled() {
    return until(() => /^(end|reset)$/.test(this.wrote.at(-1))).then(() => this.wrote);
  }
}

const ok = (...headers) => ({ status: 200, headers });
const upperCase = () => new Transform({ transform: (chunk, _, done) => done(null, String(chunk).toUpperCase()) });

test('a response of another length than it announced is refused, or broken off', () => {
  const outcome = (pieces, whole) => {
    const { response, wrote } = new Noting();
    const head = ok('content-length', '4');
    if (whole) response.send(head, Buffer.from(pieces[0]));
    else response.open(head);
    for (const piece of pieces) response.write(Buffer.from(piece));
    response.end();
    return wrote;
  };
  assert.deepEqual(outcome(['ab', 'cd']), [200, 'ab', 'cd', 'end']);
  assert.deepEqual(outcome(['ab', 'c']), [200, 'ab', 'c', 'reset']);
  assert.deepEqual(outcome(['ab', 'cde']), [200, 'ab', 'reset']);
  for (const body of ['abc', 'abcde'])
    assert.deepEqual(outcome([body], true), [500, '500 Internal Server Error', 'end']);
});

test('a body waits for a stage that waits, and goes through the filters in order with its trailers', async () => {
  const gate = signal();
  const marking = () => new Transform({ transform: (chunk, _, done) => done(null, `${chunk}x`) });
  const request = new Noting(upperCase, () => gate.then(marking));
  request.response.open(ok('content-length', '2'));
  request.response.write(Buffer.from('ab'));
  request.response.end(['a', '1']);
  await nextTurn();
  assert.deepEqual(request.wrote, []);
  gate.resolve();
  assert.deepEqual(await request.settled(), [200, 'ABx', 'a', '1', 'end']);
});

test('a reply takes the place of a response: its producer is cancelled, and later stages see the reply', async () => {
  const seen = [];
  const request = new Noting(
    async () => ({ status: 503, headers: [], body: Buffer.from('away') }),
    ({ head }) => void seen.push(head.status),
  );
  request.response.open(ok());
  request.response.write(Buffer.from('old'));
  assert.deepEqual(await request.settled(), [503, 'away', 'end']);
  assert.deepEqual([seen, request.stopped, request.response.write(Buffer.from('late'))], [[503], [undefined], false]);
});

test('a failure while a stage waits answers at once, and the filter that comes too late is destroyed', async () => {
  const [gate, filter] = [signal(), new PassThrough()];
  const request = new Noting(() => gate);
  request.response.open(ok());
  request.fail(new ProxyError('shutting_down'));
  assert.deepEqual(
    [request.wrote, request.cancellation.signal.aborted],
    [[503, '503 Service Unavailable', 'end'], true],
  );
  gate.resolve(filter);
  await until(() => filter.destroyed);
});

test('a filter that fails gives a 500 if nothing has been sent, and else breaks the response off', async () => {
  const failing = () => new Transform({ transform: (_chunk, _encoding, done) => done(new Error('no')) });
  const [whole, streamed] = [new Noting(failing), new Noting(failing)];
  whole.response.send(ok(), Buffer.from('a'));
  streamed.response.open(ok());
  streamed.response.write(Buffer.from('a'));
  assert.deepEqual(await whole.settled(), [500, '500 Internal Server Error', 'end']);
  assert.deepEqual(await streamed.settled(), [200, 'reset']);
});

test('a client that takes nothing holds the producer up through a filter', async () => {
  const request = new Noting(() => new PassThrough());
  request.accepts = false;
  request.response.open(ok());
  let written = 0;
  for (let resumed = 0; resumed === request.resumed && written < 100; resumed++) {
    while (request.response.write(Buffer.alloc(100_000)));
    written++;
    await nextTurn();
  }
  assert.ok(written < 10, `${written} pieces were taken`);
  const before = request.resumed;
  request.accepts = true;
  request.drained();
  await until(() => request.resumed > before);
});

test('a filter gets memory of its own, not a pooled or shared buffer', async () => {
  for (const piece of [borrow(100_000), Buffer.from('shared')]) {
    const got = signal();
    const { response } = new Noting(() => new Transform({ transform: got.resolve }));
    response.open(ok());
    response.write(piece);
    const { buffer } = await got;
    assert.deepEqual([buffer === piece.buffer, buffer.byteLength], [false, piece.length]);
  }
});

test("the proxy's own errors keep their type and stay uncached, whatever a route sets for its content", async (t) => {
  const origin = await backend(t, (_, response) => response.writeHead(404).end());
  const set = {
    'cache-control': 'max-age=31536000',
    expires: 'x',
    'content-encoding': 'gzip',
    'x-frame-options': 'DENY',
  };
  const responseHeaders = { set, add: { 'cdn-cache-control': 'max-age=9' }, remove: ['content-type'] };
  const routes = [
    { path: '/files', responseHeaders, static: '.' },
    { path: '/closed', responseHeaders, allow: [], proxy: origin.url },
    { responseHeaders, proxy: origin.url },
  ];
  const proxy = await startProxy(t, { routes }, { files: { 'a.js': 'a' } });
  const names = [
    'cache-control',
    'cdn-cache-control',
    'expires',
    'content-encoding',
    'content-type',
    'x-frame-options',
  ];
  const got = async (path) => proxy.request(path).then(({ headers }) => names.map((name) => headers[name]));
  for (const path of ['/files/missing.js', '/closed'])
    assert.deepEqual(await got(path), [
      'no-store',
      undefined,
      undefined,
      undefined,
      'text/plain; charset=utf-8',
      'DENY',
    ]);
  assert.equal((await got('/'))[0], 'max-age=31536000');
  for (const [status, headers] of [
    [416, { range: 'bytes=9-' }],
    [412, { 'if-match': '"x"' }],
  ]) {
    const refusal = await proxy.request('/files/a.js', { headers });
    assert.deepEqual([refusal.status, refusal.headers['cache-control']], [status, 'no-store']);
  }
});
