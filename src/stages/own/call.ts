import type { Context } from '@opentelemetry/api';
import type { NotedSpan } from '../../request/annotation.js';
import type { ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import { LOG_LEVELS } from '../../services/log.js';
import { type ContextSource, HookContext } from './context.js';
import { DeadlineError, describeThrown, RefusalError, stageFailed, stageTimedOut } from './errors.js';
import { freeUnused } from './reply.js';
import type { StageReporter } from './reporter.js';
import type { RequestState } from './request-state.js';
import { contextFor, runIn, type StageScope } from './tracing.js';
import type { StageLog, StageRequest } from './types.js';

/** One stage's work on one request: its `ctx`, its trace context, its deadlines and its failures. */
export class StageCall implements StageScope, ContextSource {
  readonly exchange: Exchange;
  readonly ctx: StageRequest;
  failed = false;
  private readonly active: Context;
  private readonly canceller = new AbortController();
  private pending: { timer: NodeJS.Timeout; reject(error: unknown): void } | undefined;
  private bodyReads = 0;

  constructor(
    readonly name: string,
    readonly timeout: number,
    readonly request: RequestState,
    private readonly reporter: StageReporter,
  ) {
    this.exchange = request.exchange;
    this.active = contextFor(this);
    this.ctx = new HookContext(this);
  }

  /** Runs a stage's code with the request's span as the active one. */
  run<Result>(code: () => Result): Result {
    return runIn(this.active, code);
  }

  /** Runs a hook under the deadline. There is no promise for one that has returned nothing and left nothing to wait for. */
  hook(code: () => unknown): Promise<unknown> | undefined {
    const result = this.run(code);
    if (result === undefined && this.bodyReads === 0) return undefined;
    return new Promise((resolve, reject) => {
      // The time that a client takes to send its body is not the stage's, and has a limit of its own.
      const timer = setTimeout(
        () => this.bodyReads > 0 || pending.reject(new DeadlineError(this.timeout)),
        this.timeout,
      );
      const settle = (how: (value: unknown) => void) => (value: unknown) => {
        clearTimeout(timer);
        if (this.pending === pending) this.pending = undefined;
        how(value);
      };
      let rejected = false;
      const pending = {
        timer,
        reject: settle((error) => {
          rejected = true;
          reject(error);
        }),
      };
      this.pending = pending;
      const onResult = (value: unknown): void => {
        if (rejected) this.run(() => freeUnused(value));
        else settle(resolve)(value);
      };
      Promise.resolve(result).then(onResult, pending.reject);
    });
  }

  failHook(error: unknown): boolean {
    const { pending } = this;
    pending?.reject(error);
    return pending !== undefined;
  }

  addSpan(span: NotedSpan): void {
    if (this.request.notes.addSpan(span)) this.reporter.runtime?.exportLateSpan(this.exchange, span);
    else this.reporter.countDroppedSpan(this.name);
  }

  /** Records a failure in `part`, and gives the error that the request gets for it. */
  failure(part: string, thrown: unknown): ProxyError {
    if (thrown instanceof RefusalError) return thrown.refusal;
    const { name, exchange } = this;
    const timedOut = thrown instanceof DeadlineError;
    const { message, stack } = describeThrown(thrown);
    const error = (timedOut ? stageTimedOut : stageFailed)({ cause: `stage "${name}", in ${part}: ${message}` });
    this.run(() => this.canceller.abort(thrown));
    // A stage that gives up because its request has gone, or has been refused meanwhile, is not at fault.
    const unwanted = exchange.end !== 0 || this.request.cancellation?.cancelled;
    if (unwanted && part !== 'finish' && !timedOut) return exchange.error ?? error;
    this.failed = true;
    this.request.notes.noteFailure(name, message);
    this.reporter.countError(name, error.code);
    this.ctx.log.error(
      { hook: part, error: error.code, cause: message, stack: timedOut ? undefined : stack },
      'a stage failed',
    );
    return error;
  }

  async readBody(limit: number): Promise<Buffer> {
    this.bodyReads++;
    try {
      return await this.request.body(limit);
    } finally {
      this.bodyReads--;
      this.pending?.timer.refresh();
    }
  }

  makeSignal(): AbortSignal {
    const outer = this.request.cancellation;
    const abort = (): void => this.run(() => this.canceller.abort());
    if (outer) outer.onCancel(abort);
    // Only `finish` has run. A guard's refusal is an answer, and no reason to abort.
    else if (this.exchange.error?.code === 'client_closed') abort();
    return this.canceller.signal;
  }

  makeLog(): StageLog {
    const logger = this.reporter.logFor(this.name, this.exchange);
    return Object.fromEntries(LOG_LEVELS.map((level) => [level, logger[level].bind(logger)])) as StageLog;
  }
}
