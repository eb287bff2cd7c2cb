// The config that turns each feature on, and the headers that a request then needs.
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { file } from './machine.js';

const STAGE = `export default {
  name: 'tenant',
  create: () => ({
    request(ctx) { ctx.headers.set('x-tenant', ctx.headers.get('x-org') ?? 'none'); },
  }),
};`;

async function signedIn() {
  const { publicKey, privateKey } = await generateKeyPair('RS256');
  const claims = { iss: 'https://login.test', aud: 'shop', sub: 'ann' };
  const token = await new SignJWT(claims).setProtectedHeader({ alg: 'RS256' }).setExpirationTime('1d').sign(privateKey);
  const jwks = file('jwks.json', JSON.stringify({ keys: [await exportJWK(publicKey)] }));
  return {
    stages: { jwt: { jwks, issuer: claims.iss, audience: claims.aud } },
    headers: { authorization: `Bearer ${token}` },
  };
}

/** `origin` also stands in for the sign-in service. */
export async function features(origin) {
  return {
    'Whole traces': { top: { receiver: { listen: '127.0.0.1:0' }, trace: { sampled: 0.01, keep: { whole: true } } } },
    'Compression, gzip': { stages: { compress: { encodings: ['gzip'] } }, headers: { 'accept-encoding': 'gzip' } },
    'Compression, as browsers ask for it': { stages: { compress: true } },
    'JWT, RS256': await signedIn(),
    'Forward auth': { stages: { forwardAuth: `${origin.url}/allowed` } },
    'An own stage that sets a header': { stages: { use: [{ module: file('stage.mjs', STAGE) }] } },
  };
}

export async function allFeatures(origin) {
  const each = Object.values(await features(origin));
  const merged = (key) => Object.assign({}, ...each.map((feature) => feature[key]));
  return { config: { ...merged('top'), defaults: merged('stages') }, headers: merged('headers') };
}
