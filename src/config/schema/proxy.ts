import {
  defaulted,
  type Input,
  newResolution,
  type Output,
  object,
  oneOrList,
  optional,
  parsed,
  refined,
  required,
  shorthand,
} from '../field.js';
import { shared } from '../shared.js';
import { flag, matching } from '../values.js';
import { parseEndpoint } from './endpoint.js';
import { poolKeys, type UpstreamTls, upstreamList } from './pool.js';
import { accelRedirect, rewriteRedirects } from './redirects.js';
import { certificateWithKey, clientTls, serverName, usable } from './tls.js';

const url = parsed('an http://, https://, h2c:// or unix:/// URL', (value) =>
  parseEndpoint(value, 'http', 'https', 'h2c'),
);

const tlsKeys = object(
  {
    ...clientTls,
    serverName,
    verify: defaulted(flag, true, '`false` accepts any certificate.'),
  },
  certificateWithKey,
);

const tls = refined(shared(refined(tlsKeys, usable)), (options, { warnings }, at): UpstreamTls => {
  const message = "the upstream's certificate is not verified, so anyone on the way can read and change the traffic";
  if (!options.verify) warnings.push({ path: [...at, 'verify'], message });
  return options;
});

const protocol = refined(
  matching('a protocol, such as "tcp" or "SPDY/3.1"', /^[\w!#$%&'*+.^`|~-]+(\/[\w!#$%&'*+.^`|~-]+)?$/),
  (value, { warnings }, path) => {
    const lower = value.toLowerCase();
    const message = 'a client can ask the upstream for any path inside an h2c tunnel, past all routes and guards';
    if (lower === 'h2c') warnings.push({ path, message });
    return lower;
  },
);

const pool = object({
  upstreams: required(
    upstreamList(url),
    "The servers. A URL's path is put before the request's. `srv+` asks DNS for them.",
  ),
  ...poolKeys,
  preserveHost: defaulted(flag, true, "Send the client's Host, not the upstream's own."),
  accelRedirect,
  http2: defaulted(flag, false, 'Speak HTTP/2 to every upstream. `h2c://` and gRPC over `https://` do so anyway.'),
  tls: optional(tls, 'For https:// upstreams.'),
  upgrades: defaulted(oneOrList(protocol), [], 'Protocols to tunnel beside WebSocket.'),
  rewriteRedirects,
});

/** The settings of a pool that the proxy makes for itself, with the defaults filled in. */
export function poolFor(input: Input<typeof pool>): ProxySettings {
  return pool.resolve(input, [], newResolution('', {}));
}

export const proxy = shorthand(url, pool, (text) => ({ upstreams: [text] }));
export type ProxySettings = Output<typeof proxy>;
