import type { ProxyError } from '../../request/errors.js';
import type { Exchange } from '../../request/exchange.js';
import type { OutgoingResponse, ResponseResult, Stage, StageContext, StageResult } from '../../request/stage.js';
import { ignore } from '../../system/errors.js';
import { StageCall } from './call.js';
import { describeThrown, typeOf, withDeadline } from './errors.js';
import { askForFilterableBody } from './filter.js';
import { isResponse, replyOf } from './reply.js';
import type { StageReporter } from './reporter.js';
import { RequestState } from './request-state.js';
import { ResponseEditor } from './response-editor.js';
import { contextFor, runIn } from './tracing.js';
import type { StageHooks } from './types.js';

/** A request is listed only until it ends, since its record outlives it and must hold no body or socket. */
const requests = new WeakMap<Exchange, { state: RequestState; calls: Map<OwnStage, StageCall> }>();

/** A user's hooks as stages of the pipeline. There are two, since requests and responses meet it at different places. */
export class OwnStage {
  readonly requestHalf: Stage;
  readonly responseHalf: Stage | undefined;

  constructor(
    private readonly name: string,
    private readonly hooks: StageHooks,
    private readonly timeout: number,
    private readonly reporter: StageReporter,
  ) {
    this.requestHalf = {
      name,
      guards: true,
      request: (exchange, context) => this.request(this.callFor(exchange, context)),
      finish: (exchange) => this.finish(exchange),
    };
    this.responseHalf = hooks.response && {
      name,
      response: (response, context) => this.response(response, this.callFor(context.exchange, context)),
    };
  }

  async close(): Promise<void> {
    const { name, hooks, reporter } = this;
    try {
      await withDeadline(
        this.timeout,
        runIn(contextFor({ name }), () => hooks.close?.()),
      );
    } catch (thrown) {
      const { message, stack } = describeThrown(thrown);
      reporter.countError(name, 'stage_failed');
      reporter.logFor(name).error({ hook: 'close', cause: message, stack }, 'a stage failed');
    }
  }

  private callFor(exchange: Exchange, context?: StageContext): StageCall {
    const request = requests.get(exchange) ?? {
      state: new RequestState(exchange),
      calls: new Map<OwnStage, StageCall>(),
    };
    requests.set(exchange, request);
    request.state.context ??= context;
    request.state.cancellation ??= context?.cancellation;
    const call = request.calls.get(this) ?? new StageCall(this.name, this.timeout, request.state, this.reporter);
    request.calls.set(this, call);
    return call;
  }

  /** Runs a hook, and has `use` act on what it returns. The failure of either is the request's. */
  private perform<Result>(
    call: StageCall,
    part: 'request' | 'response' | 'finish',
    code: () => unknown,
    use: (returned: unknown) => Result | Promise<Result>,
  ): Result | ProxyError | Promise<Result | ProxyError> {
    try {
      const waiting = call.hook(code);
      if (!waiting) return use(undefined);
      // The config stays at work meanwhile, so that `close` never comes before a hook has ended.
      return waiting
        .finally(this.reporter.runtime?.beginWork())
        .then(use)
        .catch((thrown: unknown) => call.failure(part, thrown));
    } catch (thrown) {
      return call.failure(part, thrown);
    }
  }

  private request(call: StageCall): StageResult | Promise<StageResult> {
    const { request } = call;
    const over = (result: StageResult): StageResult => {
      request.bodyUnsent = false;
      return result;
    };
    request.bodyUnsent = true;
    const code = (): unknown => this.hooks.request?.(call.ctx);
    const result = this.perform(call, 'request', code, (returned) => this.afterRequestHook(call, returned));
    return result instanceof Promise ? result.then(over) : over(result);
  }

  private afterRequestHook(call: StageCall, returned: unknown): StageResult | Promise<StageResult> {
    if (isResponse(returned)) return replyOf(returned, call);
    if (returned !== undefined && returned !== null)
      throw new TypeError(`expected it to return a Response or nothing, got ${typeOf(returned)}`);
    if (call.exchange.end !== 0) return undefined;
    call.request.applyHeaders();
    if (this.hooks.response && !this.hooks.ranges) askForFilterableBody(call);
    return undefined;
  }

  private response({ head }: OutgoingResponse, call: StageCall): ResponseResult | Promise<ResponseResult> {
    // A stage that has failed must not turn its own 500 into something else.
    if (call.failed) return undefined;
    const editor = new ResponseEditor(head, call);
    const code = (): unknown => this.hooks.response?.(call.ctx, editor.shown);
    return this.perform(call, 'response', code, (returned) => editor.apply(returned));
  }

  private finish(exchange: Exchange): void {
    const call = this.callFor(exchange);
    if (this.hooks.finish) {
      // The record drops the header lines, which a hook that waits may yet read.
      void call.request.headers;
      void this.perform(call, 'finish', () => this.hooks.finish?.(call.ctx), ignore);
    }
    // The request's other stages finish in this same turn.
    process.nextTick(() => requests.delete(exchange) && call.request.end());
  }
}
