import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { on } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { finish, succeed } from '../kit/checkout.js';
import { freePort, openSocket, scratch, startProgram } from '../kit/index.js';
import { answering, findProgram } from '../kit/programs.js';
import { cookiesOf, DOMAIN, multipartForm, runRecipe } from '../kit/recipes.js';

const [USER, PASSWORD] = ['ann', 'only-for-this-test'];
const CONSOLE = `console.${DOMAIN}`;
const SCRIPT = 'console.log("a line of the bundle");\n'.repeat(100);
const LARGE = randomBytes(11 * 2 ** 20);
const KEYS = [
  'two  words',
  'a+b',
  '100%',
  'a%2Fb',
  '%2e%2e',
  'größe/€ 日本語',
  '.hidden',
  'a..b/.../c.',
  'a;v=1&b?c#d',
];

test('the MinIO recipe', async (t) => {
  const minio = findProgram('minio', /minio/i, 'minio-server');
  // Midnight Commander is called mc too.
  const client = findProgram('mc', /minio/i, 'minio-client');
  const cwd = scratch(t, {
    'app.js': SCRIPT,
    'large.bin': LARGE,
    ...Object.fromEntries(KEYS.map((key) => [`awkward/${key}`, key])),
  });
  const [api, web] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const server = startProgram(t, minio, ['server', 'data', '--address', api, '--console-address', web], {
    cwd,
    env: {
      HOME: cwd,
      MINIO_ROOT_USER: USER,
      MINIO_ROOT_PASSWORD: PASSWORD,
      MINIO_BROWSER_REDIRECT_URL: `https://${CONSOLE}`,
      MINIO_UPDATE: 'off',
      MINIO_CALLHOME_ENABLE: 'off',
    },
  });
  await answering(server, `http://${api}`, '/minio/health/cluster');
  await answering(server, `http://${web}`, '/');
  const proxy = await runRecipe(t, 'minio', { S3_URL: `http://${api}`, CONSOLE_URL: `http://${web}` });

  const host = `${DOMAIN}:${new URL(proxy.url).port}`;
  const env = {
    MC_CONFIG_DIR: scratch(t, { 'certs/CAs/ca.pem': proxy.ca }),
    MC_HOST_s3: `https://${USER}:${PASSWORD}@${host}`,
    MC_RESOLVE: `${host}=127.0.0.1`,
    MC_UPDATE: 'off',
    NO_PROXY: '*',
  };
  const mc = (...args) => succeed(t, [client, ...args], { cwd, env });
  const records = async (...args) => (await mc('--json', ...args)).trim().split('\n').map(JSON.parse);
  const presign = async (object) => (await records('share', 'download', object))[0].share.split(host)[1];
  const get = (path, headers) => proxy.request(path, { headers: { host, ...headers } });
  await mc('mb', 's3/files');

  await t.test('signed requests store, copy and delete an object, and a wrong key is refused', async () => {
    await mc('cp', '--attr', 'my_key=a  b', 'app.js', 's3/files/app.js');
    await mc('cp', 's3/files/app.js', 's3/files/copy.js');
    const [{ size, metadata }] = await records('stat', 's3/files/app.js');
    assert.deepEqual([size, metadata['X-Amz-Meta-My_key']], [SCRIPT.length, 'a  b']);
    assert.equal(await mc('cat', 's3/files/copy.js'), SCRIPT);
    await mc('rm', 's3/files/copy.js');
    assert.doesNotMatch(await mc('ls', 's3/files'), /copy\.js/);

    const wrong = { ...env, MC_HOST_s3: `https://${USER}:another-password@${host}` };
    assert.match(
      (await finish(t, [client, '--json', 'ls', 's3/files'], { env: wrong })).stdout,
      /SignatureDoesNotMatch/,
    );
  });

  await t.test('awkward keys keep their names and their signatures', async () => {
    await mc('cp', '--recursive', 'awkward', 's3/files');
    const listed = await records('ls', '--recursive', 's3/files/awkward/');
    assert.deepEqual(listed.map(({ key }) => key).sort(), [...KEYS].sort());
    assert.equal(await mc('cat', ...KEYS.map((key) => `s3/files/awkward/${key}`)), KEYS.join(''));
  });

  await t.test('a key with a dot segment is left for MinIO to refuse', async () => {
    for (const path of ['/files/a/../app.js', '/files/./app.js']) {
      const { status, text } = await get(path);
      assert.deepEqual([status, /<Code>(\w+)/.exec(text)?.[1]], [400, 'XMinioInvalidResourceName'], path);
    }
  });

  await t.test('a multipart upload comes back whole, and in ranges', async () => {
    await mc('put', '--part-size', '5MiB', 'large.bin', 's3/files/large.bin');
    assert.match((await records('stat', 's3/files/large.bin'))[0].etag, /-3$/);
    await mc('get', 's3/files/large.bin', 'back.bin');
    assert.ok(readFileSync(join(cwd, 'back.bin')).equals(LARGE));

    // This range spans the end of the first part.
    const [first, last] = [5 * 2 ** 20 - 100, 5 * 2 ** 20 + 99];
    const part = await get(await presign('s3/files/large.bin'), { range: `bytes=${first}-${last}` });
    assert.deepEqual([part.status, part.headers['content-range']], [206, `bytes ${first}-${last}/${LARGE.length}`]);
    assert.deepEqual(part.bytes, LARGE.subarray(first, last + 1));
  });

  await t.test("a presigned URL opens its object alone, with MinIO's own ETag", async () => {
    const path = await presign('s3/files/app.js');
    const [{ etag }] = await records('stat', 's3/files/app.js');
    const { text, headers } = await get(path, { 'accept-encoding': 'gzip' });
    assert.deepEqual([text, headers.etag], [SCRIPT, `"${etag}"`]);
    assert.equal((await get(path, { 'if-none-match': headers.etag })).status, 304);
    assert.equal((await get(path.replace('app.js', 'large.bin'))).status, 403);
    assert.equal((await get('/files/app.js')).status, 403);
    assert.equal((await get(await presign('s3/files/awkward/größe/€ 日本語'))).text, 'größe/€ 日本語');
  });

  await t.test('the console signs in, takes an upload, lists it over its WebSocket, and shares it', async () => {
    const page = { host: CONSOLE, origin: `https://${CONSOLE}` };
    const browser = await get('/', { accept: 'text/html', 'user-agent': 'Mozilla/5.0' });
    assert.deepEqual([browser.status, browser.headers.location], [307, page.origin]);
    assert.match((await get('/', page)).text, /<title>MinIO Console/);
    assert.equal((await get('/api/v1/buckets', page)).status, 403);

    const login = await proxy.request('/api/v1/login', {
      headers: { ...page, 'content-type': 'application/json' },
      body: JSON.stringify({ accessKey: USER, secretKey: PASSWORD }),
    });
    assert.equal(login.status, 204, login.text);
    const headers = { ...page, cookie: cookiesOf(login) };

    // The console reads a file's size from the name of its field.
    const upload = await multipartForm({ [LARGE.length]: new File([LARGE], 'up.bin') }, headers);
    const stored = await proxy.request('/api/v1/buckets/files/objects/upload?prefix=web%2Fup.bin', upload);
    assert.equal(stored.status, 200, stored.text);

    const socket = await openSocket(t, `${proxy.url}/ws/objectManager`, proxy.optionsFor({ headers }));
    socket.send(JSON.stringify({ mode: 'objects', bucket_name: 'files', prefix: 'web/', request_id: 1 }));
    const listed = [];
    for await (const [message] of on(socket, 'message', { signal: AbortSignal.timeout(45_000) })) {
      const { data = [], error, request_end: done } = JSON.parse(message);
      assert.ifError(error);
      listed.push(...data.map(({ name, size }) => [name, size]));
      if (done) break;
    }
    assert.deepEqual(listed, [['web/up.bin', LARGE.length]]);

    const link = new URL(
      (await get('/api/v1/buckets/files/objects/share?prefix=web%2Fup.bin&version_id=null', headers)).json(),
    );
    assert.equal(link.origin, page.origin);
    assert.ok((await get(link.pathname + link.search, page)).bytes.equals(LARGE));
  });
});
