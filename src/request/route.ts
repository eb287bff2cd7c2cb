import type { Backend } from './backend.js';
import type { Tracing } from './exchange.js';
import type { RouteMatch } from './match.js';
import type { RouteDetails } from './route-details.js';
import type { Stage } from './stage.js';

/** A route, compiled. */
export interface Route extends RouteDetails {
  readonly hosts: readonly string[] | undefined;
  readonly methods: readonly string[] | undefined;
  readonly match: RouteMatch | undefined;
  readonly priority: number;
  /** It answers CORS preflights, which name the method that they stand for. */
  readonly preflights: boolean;
  readonly requestStages: readonly Stage[];
  readonly responseStages: readonly Stage[];
  readonly finishStages: readonly Stage[];
  readonly backend: Backend;
  readonly tracing: Tracing | undefined;
  /** Undefined leaves it to `limits.bodySize`. */
  readonly bodySize: number | undefined;
}
