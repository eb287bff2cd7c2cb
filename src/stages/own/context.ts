import type { Exchange } from '../../request/exchange.js';
import type { RequestState } from './request-state.js';
import type { StageLog, StageRequest } from './types.js';

const DEFAULT_BODY_LIMIT = 2 ** 20;

/** Makes the parts of `ctx` that belong to one stage, and not to the whole request. */
export interface ContextSource {
  readonly exchange: Exchange;
  readonly request: RequestState;
  makeSignal(): AbortSignal;
  makeLog(): StageLog;
  readBody(limit: number): Promise<Buffer>;
}

/**
 * The `ctx` that a stage's hooks get. Its costly parts are made on first use. It is a class, because V8 keeps the getters
 * of an object literal, and all that they reach, until its next full collection.
 */
export class HookContext implements StageRequest {
  /** Spreading copies only an object's own properties, so each `ctx` gets the class's getters as its own. */
  static readonly #getters = ['query', 'headers', 'signal', 'log'].map(
    (name) => [name, { ...Object.getOwnPropertyDescriptor(this.prototype, name), enumerable: true }] as const,
  );

  readonly method: string;
  readonly path: string;
  readonly clientIp: string;
  readonly route: string;
  readonly requestId: string;
  readonly traceId: string | undefined;
  readonly state: object;
  readonly #source: ContextSource;
  #query: URLSearchParams | undefined;
  #signal: AbortSignal | undefined;
  #log: StageLog | undefined;

  constructor(source: ContextSource) {
    const { exchange, request } = source;
    this.#source = source;
    this.method = exchange.method;
    this.path = exchange.path;
    this.clientIp = exchange.canonicalClientIp;
    this.route = exchange.route?.name ?? '';
    this.requestId = exchange.requestId;
    this.traceId = exchange.trace?.traceId;
    this.state = request.state;
    for (const [name, getter] of HookContext.#getters) Object.defineProperty(this, name, getter);
  }

  /** An arrow function, so that it works when it is taken out of `ctx`. */
  readonly body = (limit = DEFAULT_BODY_LIMIT): Promise<Buffer> => this.#source.readBody(limit);

  get query(): URLSearchParams {
    this.#query ??= new URLSearchParams(this.#source.exchange.query);
    return this.#query;
  }

  get headers(): Headers {
    return this.#source.request.headers;
  }

  get signal(): AbortSignal {
    this.#signal ??= this.#source.makeSignal();
    return this.#signal;
  }

  get log(): StageLog {
    this.#log ??= this.#source.makeLog();
    return this.#log;
  }
}
