import { createPublicKey, type JsonWebKey } from 'node:crypto';
import { errorMessage } from '../../system/errors.js';
import {
  choice,
  defaulted,
  type Field,
  type Output,
  object,
  oneOrList,
  optional,
  refined,
  required,
} from '../field.js';
import { Invalid } from '../problems.js';
import { shared } from '../shared.js';
import { duration, fileText, flag, name, realm, timeout } from '../values.js';
import { serviceUrl } from './forward-auth.js';
import { namedClientTls } from './tls.js';

/** All are asymmetric, so a public key can never be taken for a shared secret. */
const ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
  'Ed25519',
] as const;

/** The members of a JWK Set (RFC 7517 §5). Its errors quote nothing, since the text may hold a private key. */
export function parseKeySet(text: string): JsonWebKey[] {
  let keys: unknown;
  try {
    keys = JSON.parse(text)?.keys;
  } catch {
    throw new Invalid('expected a JWK Set, but it is not JSON');
  }
  if (Array.isArray(keys) && keys.every((key) => typeof key === 'object' && key && !Array.isArray(key))) return keys;
  throw new Invalid('expected a JWK Set, as in { "keys": [{ "kty": ... }] }');
}

const keyFile = refined(fileText, (text) => {
  const keys = parseKeySet(text);
  if (keys.length === 0) throw new Invalid('the file holds no key');
  for (const [index, key] of keys.entries()) {
    if ('d' in key || 'k' in key) throw new Invalid(`key ${index + 1} of the file is secret; give public keys only`);
    try {
      createPublicKey({ key, format: 'jwk' });
    } catch (error) {
      throw new Invalid(`key ${index + 1} of the file cannot be used: ${errorMessage(error)}`);
    }
  }
  return keys;
});

const keySource: Field<string, string | JsonWebKey[]> = {
  schema: { type: 'string', title: 'an http:// or https:// URL, or a path' },
  resolve: (value, path, resolution) =>
    (/^[a-z][\w+.-]*:\/\//i.test(value) ? serviceUrl : keyFile).resolve(value, path, resolution),
};

export const jwt = object({
  jwks: required(shared(keySource), 'The public keys, as a JWK Set.'),
  issuer: optional(oneOrList(name, 1), '`iss` must be one of these. Unset, it is not checked.'),
  audience: optional(oneOrList(name, 1), '`aud` must hold one of these. Unset, it is not checked.'),
  algorithms: defaulted(oneOrList(choice(...ALGORITHMS), 1), ALGORITHMS, 'What a token may be signed with.'),
  requiredClaims: defaulted(oneOrList(name), ['exp'], 'Claims that a token must have.'),
  clockTolerance: defaulted(duration, '5s', 'How far `exp` and `nbf` may be overstepped.'),
  userClaim: defaulted(name, 'sub', 'The claim that gives `{{auth.user}}`.'),
  realm: defaulted(realm, 'Restricted', 'Named in `WWW-Authenticate`.'),
  forward: defaulted(flag, true, 'Send the `Authorization` header on to the backend.'),
  refresh: defaulted(timeout, '10m', 'The age at which keys are fetched again.'),
  cooldown: defaulted(timeout, '5s', 'The least time between fetches for unknown keys, or after a failed fetch.'),
  timeout: defaulted(timeout, '5s', 'For one fetch.'),
  tls: optional(namedClientTls, 'For an https:// URL.'),
});
export type JwtSettings = Output<typeof jwt>;
