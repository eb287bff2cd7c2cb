import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import {
  backend,
  echoSocket,
  freePort,
  openSocket,
  ROOT,
  readAll,
  request,
  startProgram,
  until,
} from '../kit/index.js';
import { answering, findProgram } from '../kit/programs.js';
import { DOMAIN, runRecipe } from '../kit/recipes.js';

const SITE = `https://${DOMAIN}`;
const CLIENT = 'the-app';
const ANN = { sub: 'ann', email: 'ann@app.test', preferred_username: 'Ann', groups: ['staff', 'sales'] };
const FORGED = {
  'x-auth-request-user': 'root',
  x_auth_request_user: 'root',
  'x-auth-request-email': 'root@app.test',
  'x-auth-request-groups': 'admins',
  'x-auth-request-preferred-username': 'Root',
};

/** The options that the recipe's first lines give for oauth2-proxy. */
const RECIPE_OPTIONS = readFileSync(join(ROOT, 'recipes/single-sign-on.yaml'), 'utf8')
  .match(/(?<=^# +)--.*/gm)
  .flatMap((line) => line.replace('DOMAIN', DOMAIN).split(' '));

/** An OpenID Connect provider that signs in its `user` without asking. Each code and refresh token works once. */
async function startProvider(t) {
  const { publicKey, privateKey } = await generateKeyPair('RS256');
  const keys = [{ ...(await exportJWK(publicKey)), kid: 'only', alg: 'RS256' }];
  const grants = new Map();
  const grant = (claims) => {
    const secret = randomUUID();
    grants.set(secret, claims);
    return secret;
  };
  const provider = await backend(t, async (request, response) => {
    const { pathname, searchParams: query } = new URL(request.url, provider.url);
    const json = (body, status = 200) =>
      response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
    if (pathname === '/keys') return json({ keys });
    if (pathname === '/authorize') {
      const code = grant({ ...provider.user, nonce: query.get('nonce') ?? undefined });
      const answer = new URLSearchParams({ code, state: query.get('state') });
      return response.writeHead(302, { location: `${query.get('redirect_uri')}?${answer}` }).end();
    }
    if (pathname === '/token') {
      const fields = new URLSearchParams(String(await readAll(request)));
      const secret = fields.get('code') ?? fields.get('refresh_token');
      const claims = grants.get(secret);
      if (!grants.delete(secret)) return json({ error: 'invalid_grant' }, 400);
      const id_token = await new SignJWT({ ...claims, iss: provider.url, aud: CLIENT, email_verified: true })
        .setProtectedHeader({ alg: 'RS256', kid: 'only' })
        .setIssuedAt()
        .setExpirationTime('1h')
        .sign(privateKey);
      provider.grantTypes.push(fields.get('grant_type'));
      return json({
        id_token,
        access_token: 'a',
        token_type: 'Bearer',
        expires_in: 3600,
        refresh_token: grant(claims),
      });
    }
    json({
      issuer: provider.url,
      authorization_endpoint: `${provider.url}/authorize`,
      token_endpoint: `${provider.url}/token`,
      jwks_uri: `${provider.url}/keys`,
      id_token_signing_alg_values_supported: ['RS256'],
    });
  });
  return Object.assign(provider, { user: ANN, grantTypes: [] });
}

/** Runs the provider, oauth2-proxy, an app and the recipe. `newBrowser` gives a visitor with no cookies. */
async function startSite(t, ...options) {
  const program = findProgram('oauth2-proxy', /oauth2-proxy/);
  const provider = await startProvider(t);
  const AUTH_URL = `http://127.0.0.1:${await freePort()}`;
  const auth = startProgram(t, program, [
    `--http-address=${AUTH_URL}`,
    '--provider=oidc',
    `--oidc-issuer-url=${provider.url}`,
    `--client-id=${CLIENT}`,
    '--client-secret=only-for-this-test',
    `--cookie-secret=${randomBytes(16).toString('hex')}`,
    '--email-domain=*',
    ...RECIPE_OPTIONS,
    ...options,
  ]);
  await answering(auth, AUTH_URL, '/ping');
  const app = await echoSocket(t);
  const proxy = await runRecipe(t, 'single-sign-on', { AUTH_URL, APP_URL: app.url });

  function newBrowser(user = ANN) {
    const jar = new Map();
    const cookie = () => [...jar].map((pair) => pair.join('=')).join('; ');
    async function get(target, headers) {
      const { origin, pathname, search } = new URL(target, SITE);
      if (origin === provider.url) {
        provider.user = user;
        return request(origin, pathname + search);
      }
      assert.equal(origin, SITE);
      const response = await proxy.request(pathname + search, { headers: { cookie: cookie(), ...headers } });
      for (const line of response.headers['set-cookie'] ?? []) {
        const [, name, value] = /^([^=]+)=([^;]*)/.exec(line);
        if (value) jar.set(name, value);
        else jar.delete(name);
      }
      return response;
    }
    /** Follows redirects, and gives the last response. */
    async function visit(target, headers, hops = 0) {
      assert.ok(hops < 10, 'too many redirects');
      const response = await get(target, headers);
      return response.headers.location ? visit(response.headers.location, headers, hops + 1) : response;
    }
    return { jar, cookie, get, visit };
  }
  return { provider, auth, app, proxy, newBrowser };
}

const identityOf = ({ headers }) =>
  Object.fromEntries(
    Object.entries(headers).flatMap(([name, value]) => {
      const field = /^x.auth.request.(.+)/.exec(name)?.[1];
      return field ? [[field, value]] : [];
    }),
  );

test('the single sign-on recipe', async (t) => {
  const { auth, app, proxy, newBrowser } = await startSite(t);
  const asAnn = { user: 'ann', email: 'ann@app.test', groups: 'staff,sales', 'preferred-username': 'Ann' };

  await t.test('nothing reaches the app before sign-in, whatever a client claims', async () => {
    const { get } = newBrowser();
    const page = await get('/reports', FORGED);
    assert.deepEqual([page.status, page.headers.location], [302, '/oauth2/start?rd=%2Freports']);
    assert.equal((await get('/api/me', FORGED)).status, 401);
    assert.equal((await get('/api/me', { cookie: '_oauth2_proxy=made-up' })).status, 401);
    await assert.rejects(openSocket(t, `${proxy.url}/api/live`, proxy.optionsFor({ headers: FORGED })), /401/);
    assert.deepEqual([app.requests.length, app.handshakes.length], [0, 0]);
  });

  await t.test('signing in leads back to the first URL, with its query', async () => {
    for (const path of ['/', '/reports?year=2026&all=1', '/a%20b/%E2%82%AC?q=a+b%26c%3Dd&rd=/other&t=10:30']) {
      assert.equal((await newBrowser().visit(path)).text, 'ok', path);
      assert.equal(app.last.url, path);
    }
  });

  await t.test('a sign-in survives another that starts meanwhile, as from a second tab or an icon', async () => {
    const { get, visit } = newBrowser();
    const toProvider = async (path) => (await get((await get(path)).headers.location)).headers.location;
    const first = await toProvider('/first');
    await toProvider('/favicon.ico');
    assert.equal((await visit(first)).status, 200);
    assert.equal(app.last.url, '/first');
  });

  await t.test("the app gets the provider's word for who it is, and never the client's", async () => {
    const ann = newBrowser();
    for (const path of ['/reports', '/api/me']) {
      await ann.visit(path, FORGED);
      assert.deepEqual([app.last.url, identityOf(app.last)], [path, asAnn]);
    }
    const options = proxy.optionsFor({ headers: { ...FORGED, cookie: ann.cookie() } });
    assert.equal(String(await (await openSocket(t, `${proxy.url}/api/live`, options)).echo('hello')), 'hello');
    assert.deepEqual(identityOf(app.handshakes[0]), asAnn);

    await newBrowser({ sub: 'bob', email: 'bob@app.test' }).visit('/', FORGED);
    assert.deepEqual(identityOf(app.last), { user: 'bob', email: 'bob@app.test' });
  });

  await t.test("oauth2-proxy logs the client's real address", async () => {
    await newBrowser().get('/oauth2/start?rd=/logged', { 'x-real-ip': '192.0.2.1' });
    const [line] = await until(() => /^.*rd=\/logged.*\n/m.exec(auth.stdout));
    assert.match(line, /^127\.0\.0\.1 /);
  });

  await t.test('a session that is split over several cookies works', async () => {
    const groups = Array.from({ length: 70 }, () => randomUUID());
    const { jar, visit } = newBrowser({ ...ANN, groups });
    assert.equal((await visit('/')).text, 'ok');
    assert.ok(jar.has('_oauth2_proxy_1'));
    assert.equal(identityOf(app.last).groups, groups.join(','));
  });

  await t.test('signing out ends the session', async () => {
    const { get, visit } = newBrowser();
    await visit('/');
    assert.equal((await get('/api/me')).status, 200);
    assert.equal((await get('/oauth2/sign_out')).headers.location, '/');
    assert.deepEqual([(await get('/api/me')).status, (await get('/')).status], [401, 302]);
  });

  await t.test('the app is closed while oauth2-proxy is down', async () => {
    const { get, visit } = newBrowser();
    await visit('/');
    auth.child.kill();
    await auth.exited;
    assert.equal((await get('/')).status, 503);
  });
});

test("with --cookie-refresh, the renewed session comes with the app's answer", async (t) => {
  const { provider, newBrowser } = await startSite(t, '--cookie-refresh=1s');
  const { get, visit } = newBrowser();
  await visit('/');
  // The second renewal needs the refresh token that only the first one's cookie holds.
  for (const path of ['/reports', '/api/me']) {
    const before = provider.grantTypes.length;
    const renewed = await until(async () => {
      const response = await get(path);
      assert.equal(response.text, 'ok');
      return response.headers['set-cookie'] && response;
    });
    assert.deepEqual(provider.grantTypes.slice(before), ['refresh_token']);
    assert.match(renewed.headers['cache-control'], /private/);
  }
});
