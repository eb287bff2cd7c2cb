import { defaulted, type Output, object, oneOrList, optional, refined, required, shorthand } from '../field.js';
import { Invalid } from '../problems.js';
import { type Reference, referenceName } from '../template.js';
import { headerName, headerTemplate, httpUrl, isManagedHeader, timeout } from '../values.js';
import { namedClientTls } from './tls.js';

export const serviceUrl = refined(httpUrl, (value) => {
  const { username, password, hash } = new URL(value);
  if (username || password || hash) throw new Invalid('the URL takes no credentials or fragment');
  return value;
});

const copiedHeader = refined(headerName, (name) => {
  const lower = name.toLowerCase();
  if (isManagedHeader(name) || lower === 'host')
    throw new Invalid(`${name} belongs to one connection or to the framing, so it cannot be copied`);
  if (lower === 'set-cookie') throw new Invalid('Set-Cookie always goes to the client, so it needs no listing');
  if (name.includes('*')) throw new Invalid('list each header by its whole name');
  return name;
});

/**
 * The variables that may stand in the origin of `signIn`, each with a typical value. A crafted link cannot set them.
 */
const ORIGIN_VARIABLES: Readonly<Record<string, string>> = {
  'request.scheme': 'https',
  'request.host': 'host',
  'request.authority': 'host',
};
const FIXED_ORIGIN = /^(?:https?:\/\/[^/\\?#\0]+(?:[/?#]|$)|\/(?![/\\]))/i;

const signIn = refined(headerTemplate, (parts) => {
  const sample = (part: Reference): string => ORIGIN_VARIABLES[referenceName(part)] ?? '\0';
  if (FIXED_ORIGIN.test(parts.map((part) => (typeof part === 'string' ? part : sample(part))).join(''))) return parts;
  throw new Invalid(
    'expected a path that starts with one "/", or an http(s) URL whose origin has no variable but ' +
      '{{request.scheme}}, {{request.host}} and {{request.authority}}',
  );
});

export const forwardAuth = shorthand(
  serviceUrl,
  object({
    url: required(serviceUrl, 'What to ask, with a GET. A 2xx lets the request go on.'),
    copyHeaders: defaulted(
      oneOrList(copiedHeader),
      [],
      "Headers of the answer that the backend gets. The client's own are always removed.",
    ),
    signIn: optional(signIn, 'Where a 401 redirects to. Variables are percent-encoded. Unset, the 401 is relayed.'),
    userHeader: defaulted(
      oneOrList(headerName),
      ['remote-user', 'x-authentik-username', 'x-auth-request-user', 'x-forwarded-user', 'x-auth-user', 'x-user'],
      'The first of these that the answer has gives `{{auth.user}}`.',
    ),
    timeout: defaulted(timeout, '5s', 'For the whole answer. Past it, the client gets 503.'),
    tls: optional(namedClientTls, 'For an https:// URL.'),
  }),
  (url) => ({ url }),
);
export type ForwardAuthSettings = Output<typeof forwardAuth>;
