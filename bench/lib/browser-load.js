// Traffic as browsers send it: 1,000 paths over 50 routes, 13 request headers, and a chunked 2 KiB reply with a cookie.
import { readFileSync } from 'node:fs';
import { freePort } from '../../test/kit/support.js';
import { nginxWith } from './contenders.js';
import { output } from './load.js';
import { file, LOAD_CORE } from './machine.js';

export const ROUTE_PATHS = Array.from({ length: 50 }, (_, index) => `/section-${index}`);
const PATHS = Array.from(
  { length: 1000 },
  (_, index) => `${ROUTE_PATHS[index % 50]}/articles/${index}?page=${index % 7}`,
);
const COOKIE = Array.from(
  { length: 8 },
  (_, index) => `pref${index}=${'0123456789abcdef'.repeat(3).slice(0, 42)}`,
).join('; ');

const HEADERS = {
  'user-agent': 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36',
  accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8',
  'accept-encoding': 'gzip, deflate, br, zstd',
  'accept-language': 'en-GB,en;q=0.9,de;q=0.7',
  cookie: COOKIE,
  referer: 'https://shop.example.com/section-1/articles/17',
  'sec-ch-ua': '"Chromium";v="141", "Not?A_Brand";v="8"',
  'sec-ch-ua-mobile': '?0',
  'sec-ch-ua-platform': '"Linux"',
  'sec-fetch-dest': 'document',
  'sec-fetch-mode': 'navigate',
  'sec-fetch-site': 'same-origin',
  'upgrade-insecure-requests': '1',
};

/** Answers every path with a page. Server-side includes are on only because they make nginx send it in chunks. */
export async function pageOrigin() {
  const port = await freePort();
  const page = Array.from({ length: 64 }, (_, index) => `<li>Item ${index * 7919}</li>`.padEnd(32)).join('');
  return nginxWith(
    LOAD_CORE,
    port,
    `access_log off; default_type text/html;
    server {
      listen 127.0.0.1:${port} backlog=4096;
      location / { ssi on; add_header Set-Cookie "visit=$request_id; Path=/; HttpOnly"; return 200 "${page}"; }
      location = /allowed { return 204; }
    }`,
  );
}

/** The first requests open the connections. In a short round they alone would make up the slowest hundredth. */
const CONNECTING_MICROS = 100_000;

function latenciesIn(log) {
  const lines = readFileSync(log, 'utf8').trim().split('\n');
  const rows = lines.map((line) => line.split('\t').map(Number));
  const timed = rows.filter(([start]) => start > rows[0][0] + CONNECTING_MICROS);
  const sorted = timed.map(([, , micros]) => micros / 1000).sort((a, b) => a - b);
  return { p50: sorted[Math.floor(sorted.length * 0.5)], p99: sorted[Math.floor(sorted.length * 0.99)] };
}

/** HTTP/1.1 on 64 connections, or TLS with HTTP/2 on 32 of 4 streams. With `rate`, that many a second, and each is timed. */
export async function browse({ port }, seconds, { http2, rate, headers } = {}) {
  const origin = `${http2 ? 'https' : 'http'}://127.0.0.1:${port}`;
  const connections = http2 ? 32 : 64;
  const log = rate && file(`${port}.latencies`, '');
  const text = await output(LOAD_CORE, [
    'h2load',
    ...(http2 ? ['-m4'] : ['--h1']),
    `-c${connections}`,
    `-D${seconds}`,
    ...(rate ? [`--rps=${rate / connections}`, `--log-file=${log}`] : []),
    ...Object.entries({ ...HEADERS, ...headers }).flatMap(([name, value]) => ['-H', `${name}: ${value}`]),
    '-i',
    file(`${port}.uris`, PATHS.map((path) => origin + path).join('\n')),
  ]);
  if (http2 && !text.includes('Application protocol: h2')) throw new Error(`no HTTP/2: ${text}`);
  const [requests, errors] = /(\d+) succeeded, (\d+) failed/.exec(text).slice(1).map(Number);
  return { requests, errors, seconds, ...(rate && latenciesIn(log)) };
}
