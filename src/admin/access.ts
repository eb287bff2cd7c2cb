/** Decides who may see request data. /metrics and the probes skip these checks. */
import type { IncomingMessage } from 'node:http';
import type { AdminSettings } from '../config/schema/index.js';
import { hasBearerToken } from '../http/bearer.js';
import { isLoopback, splitAuthority } from '../net/address.js';
import { Refusal } from './refusal.js';

/** The only check on the explorer's own files, which must load before the page can ask for the token. */
export function checkOrigin({ headers }: IncomingMessage, { listen, token }: AdminSettings): void {
  const { host = '', origin } = headers;
  if (!token && !isLoopback(listen.host)) {
    throw new Refusal(403, 'the explorer and /api are off: on an address that is not loopback they need admin.token');
  }
  // A site can point its own name at 127.0.0.1 and so have a visitor's browser read from here.
  if (!token && !isLoopback(splitAuthority(host).host))
    throw new Refusal(403, 'the Host header does not name this machine');
  if (origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`) {
    throw new Refusal(403, 'requests from other origins are refused');
  }
}

export function checkToken({ headers }: IncomingMessage, { token }: AdminSettings): void {
  if (!token || hasBearerToken(headers.authorization, token)) return;
  throw new Refusal(401, 'send admin.token as "Authorization: Bearer TOKEN"', { 'www-authenticate': 'Bearer' });
}
