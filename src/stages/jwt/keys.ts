import type { JsonWebKey } from 'node:crypto';
import type { JWK, JWTVerifyGetKey } from 'jose';
import type { ComponentHealth } from '../../api/types.js';
import { type JwtSettings, parseKeySet } from '../../config/schema/jwt.js';
import { perObject } from '../../memory/per-object.js';
import type { Family } from '../../metrics/registry.js';
import type { RequestContext } from '../../request/backend.js';
import { defineError, ProxyError } from '../../request/errors.js';
import { HealthState } from '../../services/health.js';
import type { Services } from '../../services/index.js';
import type { Resource } from '../../services/resources.js';
import { errorMessage } from '../../system/errors.js';
import { now } from '../../timing/clock.js';
import { isServiceFault, reasonOf, ServiceClient, type ServiceSettings } from '../service-client.js';
import { jose } from './jose.js';

const keysUnavailable = defineError('keys_unavailable', {
  status: 503,
  side: 'upstream',
  words: 'The keys that tokens are checked with could not be fetched.',
  type: 'destination_unavailable',
});

/** With no keys every request fails, so the next fetch comes sooner than `cooldown` may allow. */
const RETRY_WITHOUT_KEYS_MS = 1000;
const NEVER = Number.NEGATIVE_INFINITY;

export type KeySet = JWTVerifyGetKey;
export type CurrentKeys = KeySet | Promise<KeySet | ProxyError>;

export interface KeySource {
  current(request: RequestContext): CurrentKeys;
  /** For a token whose key was not found: the newest keys that may be had now, which can be the same. */
  newest(request: RequestContext): CurrentKeys;
}

const keySetOf = (keys: JsonWebKey[]): KeySet => jose().createLocalJWKSet({ keys: keys as JWK[] });

/** Routes that name the same file share its imported keys. */
const fixedKeys = perObject((keys: JsonWebKey[]): KeySource => {
  const set = keySetOf(keys);
  return { current: () => set, newest: () => set };
});

type RemoteSettings = ServiceSettings & Pick<JwtSettings, 'refresh' | 'cooldown'>;

/** The keys at a URL, with one fetch under way at most. Unlike jose's remote set, it keeps them while their host is down. */
class RemoteKeys implements KeySource, Resource {
  private keys: KeySet | undefined;
  private fetching: Promise<void> | undefined;
  /** Why the last fetch failed, if it did. */
  private failure: ProxyError | undefined;
  private fetchedAt = NEVER;
  private failedAt = NEVER;
  private searchedAt = NEVER;
  private readonly client: ServiceClient;
  private readonly healthState: HealthState;
  private readonly fetches: Family;

  constructor(
    private readonly settings: RemoteSettings,
    services: Services,
  ) {
    this.client = new ServiceClient('jwks', settings, services);
    this.healthState = new HealthState('auth', this.client.name, services.log);
    this.fetches = services.metrics.counter({
      name: 'tracegate_jwks_fetches_total',
      help: 'Fetches of the keys that tokens are checked with.',
      labels: ['jwks', 'result'],
    });
  }

  current(request: RequestContext): CurrentKeys {
    const { refresh } = this.settings;
    const age = now() - this.fetchedAt;
    if (age >= refresh && !this.backingOff) this.startFetch(request);
    // After a quiet spell the keys may long have been withdrawn, so the request waits, unless the host is known to be down.
    if (this.keys && (age < 2 * refresh || this.failure)) return this.keys;
    return this.fetched().then((result) => this.keys ?? result);
  }

  newest(request: RequestContext): Promise<KeySet | ProxyError> {
    const fetchedForRequest = this.fetchedAt >= request.exchange.start;
    const cooling = now() - this.searchedAt < this.settings.cooldown;
    if (!this.fetching && !fetchedForRequest && !cooling && !this.backingOff) {
      this.searchedAt = now();
      this.startFetch(request);
    }
    return this.fetched();
  }

  health(): ComponentHealth {
    return this.healthState.report();
  }

  close(): void {
    this.client.close();
  }

  private get pauseMs(): number {
    return this.keys ? this.settings.cooldown : Math.min(this.settings.cooldown, RETRY_WITHOUT_KEYS_MS);
  }

  private get backingOff(): boolean {
    return this.failure !== undefined && now() - this.failedAt < this.pauseMs;
  }

  private async fetched(): Promise<KeySet | ProxyError> {
    await this.fetching;
    return this.failure ?? (this.keys as KeySet);
  }

  private startFetch(request: RequestContext): void {
    this.fetching ??= this.fetch(request)
      .catch((error: unknown) => this.fail(errorMessage(error)))
      .finally(() => {
        this.fetching = undefined;
      });
  }

  /** The fetch takes no cancel signal, because other requests wait for it too. */
  private async fetch(request: RequestContext): Promise<void> {
    const headers = ['accept', 'application/jwk-set+json, application/json', 'user-agent', 'tracegate'];
    const answer = await this.client.get(request, { headers, wantsBody: (status) => status === 200 });
    if (answer instanceof ProxyError) {
      const reason = reasonOf(answer);
      return this.fail(isServiceFault(answer) ? reason : `the proxy could not ask: ${reason}`);
    }
    if (answer.status !== 200) return this.fail(`it answered ${answer.status}`);
    // TextDecoder drops a byte order mark, which JSON.parse would refuse.
    this.keys = keySetOf(parseKeySet(new TextDecoder().decode(answer.body)));
    this.fetchedAt = now();
    this.failure = undefined;
    this.fetches.with(this.client.name, 'ok').add();
    this.healthState.recover();
  }

  private fail(reason: string): void {
    const headers = ['retry-after', String(Math.ceil(this.pauseMs / 1000))];
    this.failure = keysUnavailable({ cause: `${this.client.name}: ${reason}`, headers });
    this.failedAt = now();
    this.fetches.with(this.client.name, 'failed').add();
    this.healthState.fail(reason, this.keys ? 'degraded' : 'down');
  }
}

export function keySourceFor({ jwks, refresh, cooldown, timeout, tls }: JwtSettings, services: Services): KeySource {
  if (typeof jwks !== 'string') return fixedKeys(jwks);
  const settings = { url: jwks, refresh, cooldown, timeout, tls };
  return services.resources.use(['jwks', settings, services.dnsServers], () => new RemoteKeys(settings, services));
}
