/** The keys of a pool of upstreams, whatever protocol they speak. */
import { MAX_TIMER_MS } from '../../timing/clock.js';
import {
  choice,
  defaulted,
  either,
  entries,
  type Field,
  type Output,
  object,
  oneOrList,
  optional,
  refined,
  required,
  shorthand,
} from '../field.js';
import { Invalid } from '../problems.js';
import {
  duration,
  flag,
  headerName,
  headerText,
  integer,
  isManagedHeader,
  matching,
  name,
  switchable,
  template,
  timeout,
} from '../values.js';
import type { Endpoint } from './endpoint.js';

/** An upstream, and its place in a pool. */
export interface ConfiguredUpstream extends Endpoint {
  weight: number;
  backup: boolean;
}

/** One upstream or a list of them, each a URL that `url` reads or an object with such a URL. */
export function upstreamList(url: Field<string, Endpoint>) {
  const member = object({
    url: required(url, 'Where it listens.'),
    name: optional(
      matching('a name of up to 64 letters, digits and `_.-`', /^[\w.-]{1,64}$/),
      'For logs, metrics and spans.',
    ),
    weight: defaulted(integer(0, 65_535), 1, 'Its share of the requests. At 0 it gets only clients that stick to it.'),
    backup: defaulted(flag, false, 'Use it only when no other upstream can take the request.'),
  });
  const placed = refined(
    member,
    ({ url, name, weight, backup }): ConfiguredUpstream => ({ ...url, alias: name, weight, backup }),
  );
  const item = shorthand(url, placed, (text) => ({ url: text }));
  return refined(oneOrList(item, 1), (listed) => {
    if (listed.every(({ weight }) => weight === 0)) throw new Invalid('at least one upstream needs a weight above 0');
    const names = listed.flatMap(({ alias }) => alias ?? []);
    const repeated = names.find((alias, index) => names.indexOf(alias) !== index);
    if (repeated) throw new Invalid(`two upstreams are named "${repeated}"`);
    return listed;
  });
}

/** `false` resolves to 0. */
const timeoutOrOff = either(
  timeout,
  refined(choice(false), () => 0),
);

export const timeoutKeys = {
  connect: defaulted(timeout, '5s', 'To connect, name lookup and TLS included.'),
  headers: defaulted(timeoutOrOff, '60s', "From the request's last byte to the response's head. `false` turns it off."),
  idle: defaulted(
    either(
      refined(duration, (ms) => Math.min(ms, MAX_TIMER_MS)),
      refined(choice(false), () => 0),
    ),
    '5m',
    'Between two pieces of a response, or of a tunnel\'s traffic. `false` or "0s" turns it off.',
  ),
};

const checkHeaderName = refined(headerName, (header) => {
  if (isManagedHeader(header)) throw new Invalid(`the proxy manages ${header} itself`);
  return header;
});

const healthCheck = object(
  {
    path: optional(
      matching('a path', /^\/[\x21-\x7e]*$/),
      'A GET must answer 2xx or 3xx. Unset, connecting is enough.',
    ),
    headers: defaulted(entries(checkHeaderName, headerText), {}, 'Sent with that GET, such as `host`.'),
    interval: defaulted(timeout, '5s', 'Between checks.'),
    timeout: defaulted(timeout, '2s', 'For one check.'),
    failures: defaulted(integer(1), 2, 'Failed checks in a row that take an upstream out.'),
    passes: defaulted(integer(1), 1, 'Passed checks in a row that bring it back.'),
  },
  (has) => (has('headers') && !has('path') ? '"headers" needs a "path", or no request is sent' : undefined),
);

const eject = object({
  failures: defaulted(integer(1), 3, 'Failed requests in a row that take an upstream out.'),
  duration: defaulted(timeout, '10s', 'For how long.'),
  statuses: defaulted(oneOrList(integer(400, 599)), [], 'Statuses that count as failures too.'),
});

const hash = object({ hash: required(template, 'Requests for which this is equal go to the same upstream.') });

const sticky = object({
  cookie: defaulted(headerName, 'tracegate_upstream', "The cookie's name."),
  maxAge: defaulted(timeoutOrOff, '1h', 'How long it outlasts its renewal. `false` ends it with the browser session.'),
  sameSite: defaulted(choice('Lax', 'Strict', 'None'), 'Lax', '"None" is for clients on other sites, over HTTPS.'),
  secret: optional(name, "Keeps anyone from testing a guess at an upstream's address against the cookie."),
});

/** A backend spreads these into its own object, beside an `upstreamList`. */
export const poolKeys = {
  balance: defaulted(
    either(choice('round-robin', 'random', 'least-connections', 'two-random'), hash),
    'round-robin',
    'How an upstream is chosen.',
  ),
  sticky: optional(switchable(sticky), 'Keep each client on one upstream, by a cookie.'),
  retries: defaulted(integer(0, 10), 1, 'Further attempts, made only when that is safe.'),
  retryOn: defaulted(
    oneOrList(integer(400, 599)),
    [],
    'Statuses after which an idempotent request tries another upstream.',
  ),
  timeouts: defaulted(object(timeoutKeys), {}, 'Past one, the client gets 504.'),
  connections: defaulted(
    object({
      max: defaulted(integer(1), 16_384, 'Requests under way to one upstream, per worker.'),
      queue: defaulted(integer(0), 1024, 'Requests that may wait past `max`.'),
      wait: defaulted(timeout, '5s', 'How long they wait before a 503.'),
      keepAlive: defaulted(
        timeoutOrOff,
        '4s',
        "How long an idle connection is kept. Keep it below the upstream's own. `false` keeps none.",
      ),
      resolveEvery: defaulted(timeout, '10s', 'How often a host name or an SRV name is looked up again.'),
    }),
    {},
    'The connection pool of each upstream.',
  ),
  eject: defaulted(switchable(eject), true, 'Take out an upstream whose requests fail.'),
  healthCheck: optional(switchable(healthCheck), 'Check upstreams in the background.'),
};

export interface UpstreamTls {
  ca: string | undefined;
  cert: string | undefined;
  key: string | undefined;
  serverName: string | undefined;
  /** Unset, it is true. */
  verify?: boolean;
}

export type PoolSettings = { [Key in keyof typeof poolKeys]: Output<(typeof poolKeys)[Key]> } & {
  upstreams: ConfiguredUpstream[];
  tls?: UpstreamTls;
};
export type Timeouts = PoolSettings['timeouts'];
