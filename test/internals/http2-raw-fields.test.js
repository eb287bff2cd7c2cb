import assert from 'node:assert/strict';
import http2 from 'node:http2';
import { test } from 'node:test';
import { onRawHead, onRawStream, onRawTrailers } from '../../dist/internals/http2-raw-fields.js';
import { http2Client, listen, signal } from '../kit/index.js';

test('Node gives the lines of a head and of trailers, with repeats kept apart', async (t) => {
  const received = signal();
  const server = http2.createServer().on('session', (session) =>
    onRawStream(session, (stream, _headers, head) => {
      stream.on('error', () => {}).resume();
      onRawTrailers(stream, (trailers) => received.resolve([head.slice(-4), trailers]));
    }),
  );
  const { session } = http2Client(t, (await listen(t, server)).url);
  const stream = session.request({ ':method': 'POST', a: ['1', '2'] }, { waitForTrailers: true });
  stream.on('error', () => {}).on('wantTrailers', () => stream.sendTrailers({ b: ['3', '4'] }));
  stream.end('x');
  assert.deepEqual(await received, [
    ['a', '1', 'a', '2'],
    ['b', '3', 'b', '4'],
  ]);
});

test('Node gives the lines of an informational and of a final response', async (t) => {
  const server = http2.createServer().on('stream', (stream) => {
    stream.additionalHeaders({ ':status': 103, a: ['1', '2'] });
    stream.respond({ b: ['3', '4'] }, { endStream: true, sendDate: false });
  });
  const stream = http2Client(t, (await listen(t, server)).url).session.request();
  const head = (event) =>
    new Promise((resolve) => onRawHead(stream, event, (status, raw) => resolve([status, ...raw.slice(2, 6)])));
  assert.deepEqual(await Promise.all([head('headers'), head('response')]), [
    [103, 'a', '1', 'a', '2'],
    [200, 'b', '3', 'b', '4'],
  ]);
});
