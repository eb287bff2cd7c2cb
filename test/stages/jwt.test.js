import assert from 'node:assert/strict';
import { createHmac, generateKeyPairSync, randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { SignJWT } from 'jose';
import { resolveSettings } from '../../dist/config/settings.js';
import { Claims } from '../../dist/stages/jwt/claims.js';
import { VerifiedTokens } from '../../dist/stages/jwt/verified-tokens.js';
import {
  backend,
  collector,
  echoSocket,
  http2Client,
  linesOf,
  openSocket,
  PROPERTY_RUNS,
  runProxy,
  scratch,
  startProxy,
  until,
} from '../kit/index.js';
import { BOTH_VERSIONS, statuses } from '../kit/stages.js';

const seconds = (offset) => Math.floor(Date.now() / 1000) + offset;

function signer(kid, alg = 'ES256', type = 'ec', options = { namedCurve: 'P-256' }) {
  const { publicKey, privateKey } = generateKeyPairSync(type, options);
  return {
    jwk: { ...publicKey.export({ format: 'jwk' }), kid },
    secret: privateKey.export({ format: 'jwk' }),
    sign: (claims, header) =>
      new SignJWT({ iss: 'idp', aud: 'api', sub: 'ann', exp: seconds(600), ...claims })
        .setProtectedHeader({ alg, kid, ...header })
        .sign(privateKey),
  };
}

const [first, second] = [signer('first'), signer('second')];
const setOf = (...signers) => JSON.stringify({ keys: signers.map(({ jwk }) => jwk) });
const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });
const statusFor = async (proxy, token, path = '/') => (await proxy.request(path, bearer(await token))).status;
const healthOf = async (proxy) => (await proxy.api('health')).components.find(({ name }) => name.endsWith('/')).status;

/** A host of keys, which answers with whatever `text` is at the time. */
async function keyHost(t, text) {
  const host = await backend(t, (_, response) => response.end(host.text));
  return Object.assign(host, { text });
}

test('only a token that passes every check is admitted, and a refusal says why', async (t) => {
  const others = [signer('rsa', 'RS256', 'rsa', { modulusLength: 2048 }), signer('ed', 'EdDSA', 'ed25519', {})];
  const jwt = { jwks: 'keys.json', issuer: 'idp', audience: ['api', 'web'], clockTolerance: '1m' };
  const routes = [
    { jwt, respond: {} },
    { path: '/rsa', jwt: { ...jwt, algorithms: 'RS256' }, respond: {} },
  ];
  const proxy = await startProxy(t, { routes }, { files: { 'keys.json': setOf(first, second, ...others) } });
  const good = [
    ...others.map(({ sign }) => sign()),
    second.sign({}, { kid: undefined }),
    first.sign({ aud: ['x', 'web'] }),
  ];
  for (const token of [...good, first.sign({ exp: seconds(-2), nbf: seconds(20) })])
    assert.equal(await statusFor(proxy, token), 200);
  assert.equal(await statusFor(proxy, first.sign(), '/rsa'), 401);

  for (const headers of [{}, { authorization: 'Basic YTpi' }]) {
    const response = await proxy.request('/', { headers });
    assert.deepEqual([response.status, response.headers['www-authenticate']], [401, 'Bearer realm="Restricted"']);
  }
  const payload = (await first.sign()).split('.')[1];
  const unsigned = (alg) => `${Buffer.from(JSON.stringify({ alg, kid: 'first' })).toString('base64url')}.${payload}`;
  const hmac = createHmac('sha256', JSON.stringify(first.jwk)).update(unsigned('HS256')).digest('base64url');
  for (const [token, reason] of [
    [first.sign({ exp: seconds(-120) }), 'the token has expired'],
    [first.sign({ exp: undefined }), 'the claim exp is missing'],
    [first.sign({ nbf: seconds(600) }), 'the token is not valid yet'],
    [first.sign({ iss: 'other' }), 'the token has another issuer'],
    [first.sign({ aud: 'other' }), 'the token is for another audience'],
    [first.sign({ aud: undefined }), 'the claim aud is missing'],
    [second.sign({}, { kid: 'first' }), 'the signature is wrong'],
    [signer(undefined).sign(), 'the signature is wrong'],
    [first.sign({}, { kid: 'third' }), 'the key is unknown'],
    [`${unsigned('none')}.`, 'the token is malformed'],
    [`${unsigned('none')}.AAAA`, 'the algorithm is not allowed'],
    [`${unsigned('HS256')}.${hmac}`, 'the algorithm is not allowed'],
    ['a.b.c', 'the token is malformed'],
  ]) {
    const { status, headers } = await proxy.request('/', bearer(await token));
    const challenge = `Bearer realm="Restricted", error="invalid_token", error_description="${reason}"`;
    assert.deepEqual([status, headers['www-authenticate']], [401, challenge]);
  }
});

test('claims are variables for headers and limits, and one Authorization line goes on', async (t) => {
  const origin = await backend(t);
  const names = {
    sub: 'sub',
    roles: 'realm.roles',
    url: 'https://a.test/org.id',
    none: 'constructor',
    note: 'note',
    big: 'big',
  };
  const set = Object.fromEntries(Object.entries(names).map(([header, claim]) => [`x-${header}`, `{{jwt.${claim}}}`]));
  const routes = [
    { requestHeaders: { set }, proxy: origin.url },
    { path: '/limited', rateLimit: { rate: 1, per: '1h', key: '{{jwt.org}}' }, respond: { body: '{{auth.user}}' } },
    { path: '/early', rateLimit: { rate: 1, per: '1h' }, respond: {} },
    { path: '/quiet', jwt: { jwks: 'keys.json', forward: false }, proxy: origin.url },
  ];
  const proxy = await startProxy(
    t,
    { defaults: { jwt: { jwks: 'keys.json' } }, routes },
    { files: { 'keys.json': setOf(first) } },
  );
  const token = await first.sign({
    realm: { roles: ['a', 'b,admin'] },
    'https://a.test/org': { id: 0 },
    note: 'é\r\nx: y',
    big: 'x'.repeat(8200),
  });
  await proxy.request('/', { headers: { authorization: [`bearer ${token}`, 'Bearer other'], 'x-none': 'forged' } });
  assert.deepEqual(
    Object.keys(set).map((name) => origin.last.headers[name]),
    ['ann', 'a,b%2Cadmin', '0', undefined, '\xc3\xa9%0D%0Ax: y', undefined],
  );
  assert.deepEqual(linesOf(origin.last, 'authorization'), [`bearer ${token}`]);
  assert.equal(await statusFor(proxy, token, '/quiet'), 200);
  assert.equal(origin.last.headers.authorization, undefined);
  assert.equal((await proxy.request('/limited', bearer(await first.sign({ org: 1 })))).text, 'ann');
  assert.deepEqual(
    await statuses(2, async (i) => proxy.request('/limited', bearer(await first.sign({ org: i + 1 })))),
    [429, 200],
  );
  assert.deepEqual(await statuses(2, () => proxy.request('/early')), [401, 429]);
});

test('a claim is found under any names, dots included', () => {
  const name = fc.stringMatching(/^[a-z][a-z./:]{0,6}$/);
  const property = fc.property(fc.array(name, { minLength: 1, maxLength: 4 }), fc.string(), (path, value) => {
    const payload = path.reduceRight((inner, key) => ({ [key]: inner }), value);
    assert.equal(new Claims(payload, '').variable(`jwt.${path.join('.')}`), value);
  });
  fc.assert(property, { seed: 1, numRuns: PROPERTY_RUNS });
});

test('mistakes are found at load', (t) => {
  const directory = scratch(t, { 'secret.json': JSON.stringify({ keys: [first.secret] }), 'bad.json': '{' });
  const load = (route) => resolveSettings({ routes: [{ respond: {}, ...route }] }, directory, {});
  assert.throws(() => load({ requestHeaders: { set: { a: '{{jwt.sub}}' } } }), /needs "jwt"/);
  assert.throws(() => load({ rateLimit: { rate: 1, key: '{{jwt.sub}}' } }), /needs "jwt"/);
  assert.throws(() => load({ jwt: { jwks: 'secret.json' } }), /is secret/);
  assert.throws(() => load({ jwt: { jwks: 'bad.json' } }), /not JSON/);
  for (const algorithms of ['none', 'HS256'])
    assert.throws(() => load({ jwt: { jwks: 'https://idp', algorithms } }), /algorithms/);
});

test('keys are fetched once, outlive a reload, and follow a rotation without a fetch for each stranger', async (t) => {
  const host = await keyHost(t, setOf(first));
  const config = (body) => ({ routes: [{ jwt: { jwks: host.url, cooldown: '1h' }, respond: { body } }] });
  const proxy = await startProxy(t, config('old'));
  const token = await first.sign();
  assert.deepEqual(await Promise.all([1, 2, 3].map(() => statusFor(proxy, token))), [200, 200, 200]);
  await proxy.reload(config('new'));
  assert.equal((await proxy.request('/', bearer(token))).text, 'new');
  assert.deepEqual([host.requests.length, host.last.headers.authorization], [1, undefined]);
  host.text = setOf(second);
  assert.equal(await statusFor(proxy, second.sign()), 200);
  assert.equal(await statusFor(proxy, token), 401);
  for (const kid of 'abc') assert.equal(await statusFor(proxy, first.sign({}, { kid })), 401);
  assert.equal(host.requests.length, 2);
});

test('without keys the answer is 503, and old keys serve while the host gives no new ones', async (t) => {
  const host = await keyHost(t, setOf(first) + ' '.repeat(2 ** 20));
  const proxy = await startProxy(t, {
    routes: [{ jwt: { jwks: host.url, refresh: '1ms', cooldown: '1ms' }, respond: {} }],
  });
  const token = await first.sign();
  const { status, headers } = await proxy.request('/', bearer(token));
  assert.deepEqual([status, headers['retry-after'], await healthOf(proxy)], [503, '1', 'down']);
  assert.match(headers['proxy-status'], /keys_unavailable/);
  host.text = setOf(first);
  await until(async () => (await statusFor(proxy, token)) === 200);
  host.text = '<html>';
  await until(async () => {
    assert.equal(await statusFor(proxy, token), 200);
    return (await healthOf(proxy)) === 'degraded';
  });
  assert.equal(await statusFor(proxy, second.sign()), 503);
  host.text = setOf(second);
  await until(async () => (await statusFor(proxy, token)) === 401);
  assert.equal(await healthOf(proxy), 'ok');
  host.close();
  assert.deepEqual([await statusFor(proxy, second.sign()), await statusFor(proxy, second.sign())], [200, 200]);
  assert.ok((await proxy.metric('tracegate_jwks_fetches_total', { result: 'failed' })) >= 2);
});

test('with two workers: bodies, HTTP/2 and WebSocket pass, and no token is recorded', async (t) => {
  const [host, origin, spans] = [await keyHost(t, setOf(first)), await echoSocket(t), await collector(t)];
  const routes = [{ path: '/api', jwt: { jwks: host.url }, proxy: origin.url }, { proxy: origin.url }];
  const config = { workers: 2, listen: BOTH_VERSIONS, otlp: spans.otlp, trace: { sampled: 1, stages: true }, routes };
  const proxy = await runProxy(t, config, { files: { 'keys.json': setOf(second) } });
  const tokens = [await first.sign(), await first.sign({ exp: 1 }), 'opaque-0123456789'];
  const body = randomBytes(400_000);
  await proxy.request('/api', { body, ...bearer(tokens[0]) });
  assert.ok(origin.last.body.equals(body));
  const { send } = http2Client(t, proxy.url);
  const post = (i) => send({ ':path': '/api', ':method': 'POST', ...bearer(tokens[i]).headers }, i ? 'x' : body);
  assert.deepEqual(await statuses(3, post), [200, 401, 401]);
  assert.ok(origin.requests[1].body.equals(body));

  const logs = await proxy.logs(4);
  assert.deepEqual(logs.map((line) => `${line.auth_result} ${line.auth_user ?? line.error}`).sort(), [
    'allowed ann',
    'allowed ann',
    'denied invalid_token',
    'denied invalid_token',
  ]);
  await until(() => spans.received.traces.filter(({ name }) => name === 'jwt').length === 4);
  assert.ok(spans.received.traces.some(({ attributes }) => attributes['tracegate.subrequest'] === 'jwks'));
  const details = await Promise.all(logs.map((line) => proxy.api(`traces/${line.trace_id}`)));
  assert.match(JSON.stringify(details), /the token has expired/);
  const recorded = JSON.stringify([logs, spans.received.traces, details, proxy.stderr]);
  for (const piece of tokens.flatMap((token) => token.split('.'))) assert.ok(!recorded.includes(piece));

  for (const path of ['//api', '/%61pi', '/x/../api'])
    assert.ok([400, 401].includes((await proxy.request(path)).status));
  await assert.rejects(openSocket(t, `${proxy.url}/api`), /401/);
  assert.equal(String(await (await openSocket(t, `${proxy.url}/api`, bearer(tokens[0]))).echo('hi')), 'hi');
  await proxy.reload({ ...config, routes: [{ jwt: { jwks: 'keys.json' }, respond: {} }] });
  assert.deepEqual([await statusFor(proxy, second.sign()), await statusFor(proxy, tokens[0])], [200, 401]);
  assert.doesNotMatch(proxy.stderr, /Warning/);
});

test('a token that was accepted is still refused by a stricter route, by other keys, and once it has expired', async (t) => {
  const jwt = { jwks: 'keys.json', issuer: 'idp', audience: 'api', clockTolerance: '1s' };
  const routes = [
    { jwt, respond: { body: '{{auth.user}}' } },
    { path: '/audience', jwt: { ...jwt, audience: 'admin' }, respond: {} },
    { path: '/claims', jwt: { ...jwt, requiredClaims: ['role'] }, respond: {} },
    { path: '/keys', jwt: { ...jwt, jwks: 'other.json' }, respond: {} },
  ];
  const proxy = await startProxy(t, { routes }, { files: { 'keys.json': setOf(first), 'other.json': setOf(second) } });
  const token = await first.sign();
  for (const path of ['/audience', '/claims', '/keys']) {
    assert.equal((await proxy.request('/', bearer(token))).text, 'ann');
    assert.equal(await statusFor(proxy, token, path), 401, path);
  }
  const [header, payload] = (await first.sign({ sub: 'bob' })).split('.');
  assert.equal(await statusFor(proxy, [header, payload, token.split('.')[2]].join('.')), 401);

  const exp = seconds(2);
  const brief = await first.sign({ exp });
  assert.equal(await statusFor(proxy, brief), 200);
  await until(() => seconds(0) > exp);
  assert.match((await proxy.request('/', bearer(brief))).headers['www-authenticate'], /has expired/);
});

test('a remembered token does not keep keys that have been replaced in memory', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  const verified = new VerifiedTokens();
  const policy = { id: 'policy', toleranceSeconds: 0 };
  const remember = (token, keys) => {
    verified.add(token, keys, policy, { sub: token });
    return new WeakRef(keys);
  };
  const current = () => {};
  const replaced = remember('old', () => {});
  remember('new', current);
  await until(() => {
    collect();
    return replaced.deref() === undefined;
  });
  assert.equal(verified.find('old', current, policy), undefined);
  assert.deepEqual(verified.find('new', current, policy), { sub: 'new' });
});
