/** The backends that pass a request as CGI variables. */
import { existsSync } from 'node:fs';
import { defaulted, entries, type Output, object, optional, parsed, refined, required, shorthand } from '../field.js';
import { requireDirectory } from '../files.js';
import { flag, headerTemplate, integer, matching, path, size } from '../values.js';
import { parseEndpoint } from './endpoint.js';
import { type ConfiguredUpstream, poolKeys, timeoutKeys, upstreamList } from './pool.js';
import { accelRedirect, rewriteRedirects } from './redirects.js';

const url = parsed('tcp://host:port or unix:///absolute/path', (value) => {
  const endpoint = parseEndpoint(value, 'tcp');
  // These protocols have no place for a URL's path.
  return endpoint && { ...endpoint, basePath: '' };
});

const backend = required(upstreamList(url), 'One server or several. `srv+tcp://` asks DNS for them.');

const commonKeys = {
  environment: defaulted(
    entries(matching('a variable name other than CONTENT_LENGTH', /^(?!CONTENT_LENGTH$)[\w.-]+$/), headerTemplate),
    {},
    "Variables to add, or to put in the place of the proxy's own.",
  ),
  maxChunkedBody: optional(size, 'The most that is buffered of a body without a length, which must be sent first.'),
  ...poolKeys,
  timeouts: defaulted(object(timeoutKeys), {}, 'Past `connect` the client gets 503, past the others 504.'),
  accelRedirect,
  rewriteRedirects,
};

const scgiKeys = shorthand(
  url,
  object({
    backend,
    ...commonKeys,
    maxChunkedBody: defaulted(size, '16MiB', 'SCGI needs the length first, so a body without one is held in memory.'),
  }),
  (text) => ({ backend: text }),
);

/** Resolves to all the servers as `upstreams`, and the first of them as `backend`. */
export const scgi = refined(scgiKeys, (settings) => ({
  ...settings,
  upstreams: settings.backend,
  backend: settings.backend[0] as ConfiguredUpstream,
}));
export type ScgiSettings = Output<typeof scgi>;

export const uwsgi = shorthand(
  url,
  object({
    backend,
    modifier1: defaulted(integer(0, 255), 0, "Chooses uWSGI's plugin: 0 for Python, 5 for Perl, 7 for Ruby."),
    ...commonKeys,
  }),
  (text) => ({ backend: text }),
);
export type UwsgiSettings = Output<typeof uwsgi>;

/** The settings that SCGI, uwsgi and FastCGI have in common. */
export type CgiSettings = Omit<UwsgiSettings, 'modifier1'>;

const fastcgiKeys = object({
  backend,
  root: required(path, 'The directory of the scripts, by the path that it has on the PHP host.'),
  index: defaulted(
    matching('the name of a .php file', /^[^./\\\x00-\x1f][^/\\\x00-\x1f]*\.php$/),
    'index.php',
    'The script of a directory. The one in `root` is the front controller.',
  ),
  remote: optional(flag, 'The scripts are only on the PHP host. Unset, it is true if `root` does not exist here.'),
  ...commonKeys,
});

export const fastcgi = refined(fastcgiKeys, (settings, { warnings }, at) => {
  const remote = settings.remote ?? !existsSync(settings.root);
  if (!remote) requireDirectory(settings.root);
  else if (settings.remote === undefined) {
    const message = `${settings.root} does not exist here, so it is taken to be on the PHP host; "remote": true says so`;
    warnings.push({ path: [...at, 'root'], message });
  }
  return { ...settings, remote };
});
export type FastcgiSettings = Output<typeof fastcgi>;
