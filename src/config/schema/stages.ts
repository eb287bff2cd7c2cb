import {
  defaulted,
  entries,
  type Output,
  object,
  oneOrList,
  optional,
  parsed,
  refined,
  required,
  shorthand,
} from '../field.js';
import { Invalid } from '../problems.js';
import { shared } from '../shared.js';
import {
  cidr,
  duration,
  fileText,
  flag,
  headerName,
  headerTemplate,
  httpUrl,
  integer,
  isManagedHeader,
  matching,
  method,
  positive,
  realm,
  regex,
  size,
  template,
  timeout,
} from '../values.js';

const rewriteRule = refined(
  object({
    match: required(regex, 'Tested against the path as it was sent, after `stripPrefix` and without the query.'),
    to: required(
      matching('a replacement with no spaces or non-ASCII characters', /^[\x21-\x7e]*$/),
      'The new path, with `$1` or `$<name>` for captures. It may have a query.',
    ),
    query: defaulted(flag, true, "Keep the request's query, after that of `to`."),
    last: defaulted(flag, false, 'Skip the later rules when this one matches.'),
  }),
  (rule) => {
    // The empty alternative always matches, which shows the groups that the expression has.
    const probe = new RegExp(`${rule.match.source}|`).exec('') as RegExpExecArray;
    for (const [capture, number, name] of rule.to.matchAll(CAPTURE)) {
      const exists = name === undefined ? Number(number ?? 0) < probe.length : name in (probe.groups ?? {});
      if (!exists) throw new Invalid(`"to" uses ${capture}, but "match" has no such group`);
    }
    return rule;
  },
);

export const CAPTURE = /\$(?:(\d)|<(\w+)>|\$)/g;

export const rewrite = oneOrList(rewriteRule);
export type RewriteRule = Output<typeof rewriteRule>;

const BCRYPT = /^\$2[aby]\$(0[4-9]|1[0-6])\$[./A-Za-z0-9]{53}$/;
const NOT_BCRYPT = 'expected a bcrypt hash with a cost from 4 to 16, as `htpasswd -nB USER` prints';

const passwordHash = parsed('a bcrypt hash', (value) => {
  // The message leaves the value out: it may well be a password.
  if (!BCRYPT.test(value)) throw new Invalid(NOT_BCRYPT);
  return value;
});

const htpasswd = refined(fileText, (content) =>
  content.split('\n').flatMap((line, index): [string, string][] => {
    const [user = '', hash = ''] = line.trim().split(':');
    if (line.trim() === '' || user.startsWith('#')) return [];
    if (!BCRYPT.test(hash)) throw new Invalid(`line ${index + 1} of the file: ${NOT_BCRYPT}`);
    return [[user, hash]];
  }),
);

export const basicAuth = object(
  {
    users: optional(entries(matching('a user name with no colon', /^[^:]+$/), passwordHash), 'Names and hashes.'),
    file: optional(shared(htpasswd), 'An htpasswd file with bcrypt hashes.'),
    realm: defaulted(realm, 'Restricted', 'Shown by browsers.'),
    forward: defaulted(flag, false, 'Send the `Authorization` header on to the backend.'),
  },
  (has) => (has('users') || has('file') ? undefined : 'expected "users" or "file"'),
);
export type BasicAuthSettings = Output<typeof basicAuth>;

const origin = matching(
  'an origin with no path, such as "https://app.example.com" or "https://*.example.com", or "*"',
  /^(\*|null|[a-z][a-z0-9+.-]*:\/\/(\*\.)?[^/*\s]+)$/i,
);

export const cors = refined(
  object({
    origins: required(oneOrList(origin, 1), 'The origins that may read responses.'),
    methods: defaulted(
      oneOrList(method),
      ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'],
      'The methods they may use.',
    ),
    headers: optional(oneOrList(headerName), 'The request headers they may send. Unset allows any.'),
    expose: defaulted(oneOrList(headerName), [], 'The response headers they may read.'),
    credentials: defaulted(flag, false, 'Allow cookies and `Authorization`.'),
    maxAge: defaulted(duration, '10m', 'How long a browser may remember a preflight.'),
  }),
  (settings) => {
    if (settings.credentials && settings.origins.some((name) => /^(\*|null)$/i.test(name))) {
      // Any site can send the origin "null", from a sandboxed frame.
      throw new Invalid(
        '"credentials" with the origin "*" or "null" would let any site act as the user; list the origins',
      );
    }
    return settings;
  },
);
export type CorsSettings = Output<typeof cors>;

const limit = object({
  rate: required(positive, 'Tokens added in each `per`.'),
  per: defaulted(timeout, '1s', 'The period of `rate`.'),
  burst: defaulted(integer(0), 0, 'The bucket holds `rate + burst` tokens.'),
  key: defaulted(template, '{{client.ip}}', 'Requests with the same key share a bucket.'),
  maxKeys: defaulted(integer(1, 10_000_000), 100_000, 'Buckets kept in memory; the least recently used go first.'),
});

export const rateLimit = oneOrList(limit);
export type LimitSettings = Output<typeof limit>;

const editableHeader = refined(headerName, (name) => {
  if (isManagedHeader(name)) {
    throw new Invalid(`${name} belongs to one connection or to the framing, so the proxy sets it`);
  }
  return name;
});

export const headerValues = entries(editableHeader, headerTemplate);

export const headerEdits = object({
  set: defaulted(headerValues, {}, 'Replace these. One whose value comes out empty is removed.'),
  add: defaulted(headerValues, {}, 'Add a line to these.'),
  remove: defaulted(oneOrList(headerName), [], 'Remove these.'),
});
export type HeaderEdits = Output<typeof headerEdits>;

const mirrorUrl = refined(httpUrl, (value) => {
  const { username, password, search, hash } = new URL(value);
  if (username || password || search || hash) throw new Invalid('the URL takes no credentials or query; use "headers"');
  return value;
});

export const mirror = shorthand(
  mirrorUrl,
  object({
    url: required(mirrorUrl, "Where copies go. Its path is put before the request's."),
    headers: defaulted(headerValues, {}, 'Headers to set on each copy.'),
    maxBody: defaulted(size, '4MiB', 'A request with a larger body is served but not copied.'),
    queueSize: defaulted(integer(1), 1000, 'Copies that may wait or be under way, per worker.'),
    timeout: defaulted(timeout, '10s', 'The time for one copy.'),
  }),
  (url) => ({ url }),
);
export type MirrorSettings = Output<typeof mirror>;

export const addresses = shared(oneOrList(cidr));
