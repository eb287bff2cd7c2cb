/** Maps the URLs and cookies in a response's head from the upstream's view to the client's. */
import type { Endpoint } from '../../config/schema/endpoint.js';
import { findHeader, type HeaderList, percentEncode } from '../../http/headers.js';
import { splitAuthority } from '../../net/address.js';
import type { Exchange } from '../../request/exchange.js';
import { mountOf, publicAuthority } from '../client-path.js';

const URL_PARTS = /^(?:(https?:)?\/\/([^/\\?#]*))?([^?#]*)(.*)$/is;
const REFRESH = /^(\s*[\d.]+\s*[;,]\s*(?:url\s*=\s*)?["']?)(.*?)(["']?)$/is;

const isUnder = (path: string, prefix: string): boolean => path === prefix || path.startsWith(`${prefix}/`);
const defaultPort = (scheme: string): number => (scheme.toLowerCase().startsWith('https') ? 443 : 80);

/** Translates the URLs and cookie scopes in one response from the upstream's view to the client's. */
class RedirectMap {
  /** What `stripPrefix` took from the request's path. It is empty on an internal route, which no client can ask for. */
  private readonly prefix: string;
  /** The client's own view of the host. */
  private readonly authority: string;
  /** The authorities by which the upstream may know itself, other than the client's. */
  private readonly own: { host: string; port: number | undefined }[];

  constructor(
    private readonly exchange: Exchange,
    private readonly endpoint: Endpoint,
    others: readonly Endpoint[],
  ) {
    const mount = exchange.route?.internal ? '' : mountOf(exchange);
    // The prefix is the client's text: `//` or `\` in it would lead to another host, and `;` would end a cookie's Path.
    this.prefix = mount
      .replace(/\/+/g, '/')
      .replace(/\/$/, '')
      .replace(/[\\;"',]/g, percentEncode);
    this.authority = publicAuthority(exchange);
    const sent = findHeader(exchange.forwardHeaders, 'host');
    this.own = [endpoint, ...others].map(({ authority, port }) => ({ host: splitAuthority(authority).host, port }));
    if (sent) this.own.push(splitAuthority(sent));
    // A server often adds its own port to the Host that it was sent.
    this.own.push({ host: splitAuthority(sent ?? exchange.authority).host, port: endpoint.port });
  }

  url(url: string): string {
    const [, scheme, authority, path = '', rest] = URL_PARTS.exec(url) ?? [];
    if (authority === undefined) return path.startsWith('/') && path[1] !== '\\' ? this.safePath(path) + rest : url;
    const origin = this.origin(scheme, authority);
    return origin === undefined ? url : `${origin}${this.path(path || '/')}${rest}`;
  }

  cookie(line: string): string {
    const [pair, ...attributes] = line.split(';');
    // Browsers refuse such a cookie with any Path but `/`.
    const keepsPath = /^\s*__Host-/i.test(line);
    const mapped = attributes.flatMap((attribute) => {
      const [, name = '', value = ''] = /^\s*(path|domain)\s*=(.*)$/i.exec(attribute) ?? [];
      if (name.toLowerCase() === 'domain') return this.domain(attribute, name, value.trim());
      if (!name || keepsPath || !value.trim().startsWith('/')) return attribute;
      return ` ${name}=${this.cookiePath(value.trim())}`;
    });
    return [pair, ...mapped].join(';');
  }

  /** How the client writes an origin that stands for this service. Undefined for another site's. */
  private origin(scheme: string | undefined, authority: string): string | undefined {
    const { exchange } = this;
    const usualPort = defaultPort(scheme ?? this.endpoint.scheme);
    const { host, port = usualPort } = splitAuthority(authority);
    const names = (other: { host: string; port: number | undefined }): boolean =>
      other.host === host && (other.port ?? usualPort) === port;
    if (authority.includes('@')) return undefined;
    // A redirect to HTTPS on the public name is meant as it is written, and would otherwise loop.
    if (names(splitAuthority(this.authority)))
      return `${scheme?.toLowerCase() === 'https:' ? 'https' : exchange.scheme}://${this.authority}`;
    return this.authority && this.own.some(names) ? `${exchange.scheme}://${this.authority}` : undefined;
  }

  private path(path: string): string {
    const { basePath } = this.endpoint;
    if (!isUnder(path, basePath)) return path;
    return this.prefix + path.slice(basePath.length) || '/';
  }

  /** Without the base path, what is left may begin with `//`, which a client would take for a host. */
  private safePath(path: string): string {
    return this.path(path).replace(/^\/[/\\]+/, '/');
  }

  private cookiePath(path: string): string {
    const root = path.replace(/\/$/, '');
    // A cookie for all of the upstream is for all of the prefix, and "/app/" would not cover "/app".
    return isUnder(this.endpoint.basePath, root) ? this.prefix || '/' : this.path(path);
  }

  private domain(attribute: string, name: string, value: string): string | never[] {
    const domain = value.replace(/^\./, '').toLowerCase();
    const { host } = splitAuthority(this.authority);
    const covers = (candidate: string): boolean => candidate === domain || candidate.endsWith(`.${domain}`);
    if (covers(host) || !this.own.some((own) => covers(own.host))) return attribute;
    return host ? ` ${name}=${host}` : [];
  }
}

/** `pool` has the route's upstreams, since one may name another. */
export function rewriteRedirects(
  headers: HeaderList,
  exchange: Exchange,
  endpoint: Endpoint,
  pool: () => readonly Endpoint[],
): void {
  let map: RedirectMap | undefined;
  for (let i = 0; i < headers.length; i += 2) {
    const name = (headers[i] as string).toLowerCase();
    const value = headers[i + 1] as string;
    if (name !== 'location' && name !== 'content-location' && name !== 'refresh' && name !== 'set-cookie') continue;
    map ??= new RedirectMap(exchange, endpoint, pool());
    if (name === 'set-cookie') headers[i + 1] = map.cookie(value);
    else if (name !== 'refresh') headers[i + 1] = map.url(value);
    else {
      const [, before, url, after] = REFRESH.exec(value) ?? [];
      if (url) headers[i + 1] = `${before}${map.url(url)}${after}`;
    }
  }
}
