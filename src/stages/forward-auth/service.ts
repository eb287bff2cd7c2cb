import type { ComponentHealth } from '../../api/types.js';
import type { HeaderList } from '../../http/headers.js';
import type { Family } from '../../metrics/registry.js';
import type { RequestContext } from '../../request/backend.js';
import { defineError, ProxyError } from '../../request/errors.js';
import { HealthState } from '../../services/health.js';
import type { Services } from '../../services/index.js';
import type { Resource } from '../../services/resources.js';
import {
  isServiceFault,
  reasonOf,
  type ServiceAnswer,
  ServiceClient,
  type ServiceSettings,
} from '../service-client.js';

const authUnavailable = defineError('auth_unavailable', {
  status: 503,
  side: 'upstream',
  words: 'The sign-in service gave no usable answer.',
  type: 'destination_unavailable',
});

export type AuthResult = 'allowed' | 'denied' | 'failed';

export function authResultOf(status: number): AuthResult {
  if (status >= 200 && status < 300) return 'allowed';
  return status < 500 ? 'denied' : 'failed';
}

const isRelayed = (status: number): boolean => authResultOf(status) !== 'allowed';

/** One sign-in service: its connections, its health and its counts. */
export class AuthService implements Resource {
  private readonly client: ServiceClient;
  private readonly healthState: HealthState;
  private readonly checks: Family;

  constructor(settings: ServiceSettings, services: Services) {
    this.client = new ServiceClient('forwardAuth', settings, services);
    this.healthState = new HealthState('auth', this.client.name, services.log);
    this.checks = services.metrics.counter({
      name: 'tracegate_forward_auth_checks_total',
      help: 'Requests that a sign-in service was asked about.',
      labels: ['service', 'result'],
    });
  }

  async ask(request: RequestContext, headers: HeaderList): Promise<ServiceAnswer | ProxyError> {
    const { cancellation } = request;
    const answer = await this.client.get(request, { headers, cancellation, wantsBody: isRelayed });
    if (!(answer instanceof ProxyError)) {
      this.note(authResultOf(answer.status), `it answered ${answer.status}`);
      return answer;
    }
    if (!isServiceFault(answer)) return answer;
    const reason = reasonOf(answer);
    this.note('failed', reason);
    return authUnavailable({ cause: `${this.client.name}: ${reason}` });
  }

  health(): ComponentHealth {
    return this.healthState.report();
  }

  close(): void {
    this.client.close();
  }

  private note(result: AuthResult, reason: string): void {
    this.checks.with(this.client.name, result).add();
    if (result === 'failed') this.healthState.fail(reason);
    else this.healthState.recover();
  }
}
