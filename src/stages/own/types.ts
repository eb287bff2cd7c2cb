/** What the author of a stage sees. These types are public, so this file imports nothing. */

/** `Buffer`, named so that a program without Node's types compiles too. */
type Bytes = typeof globalThis extends { Buffer: { isBuffer(value: unknown): value is infer B } } ? B : Uint8Array;

interface LogMethod {
  (message: string): void;
  (fields: object, message: string): void;
}

/** The proxy's own log. Each line names the stage, and carries the request's ids. */
export type StageLog = Record<'trace' | 'debug' | 'info' | 'warn' | 'error', LogMethod>;

/** One request, as a stage sees it. */
export interface StageRequest<State extends object = Record<string, unknown>> {
  readonly method: string;
  /** As the client sent it: not decoded, and without the query. */
  readonly path: string;
  readonly query: URLSearchParams;
  /** The headers that the backend gets. Edits that `request` makes go upstream. */
  readonly headers: Headers;
  readonly clientIp: string;
  /** The route's name. */
  readonly route: string;
  readonly requestId: string;
  readonly traceId: string | undefined;
  /** Aborts when the answer is no longer wanted, or this stage has run out of time. */
  readonly signal: AbortSignal;
  readonly log: StageLog;
  /** Starts empty for each request. All of the request's stages and hooks share it. */
  readonly state: Partial<State>;
  /** A copy of the whole body. It rejects past `limit` bytes (1 MiB by default), which gives 413 unless it is caught. */
  body(limit?: number): Promise<Bytes>;
}

/** The head of a response. A stage may change both parts. */
export interface StageResponseHead {
  status: number;
  readonly headers: Headers;
}

/** A `TransformStream`, or any pair like it. It takes bytes, and gives bytes or text. */
export interface BodyFilter {
  readonly readable: ReadableStream;
  readonly writable: WritableStream;
}

// biome-ignore lint/suspicious/noConfusingVoidType: a hook with no return statement gives void
type HookResult<Value = never> = Value | undefined | void | Promise<Value | undefined | void>;

export interface StageHooks<State extends object = Record<string, unknown>> {
  /** Return a `Response` to answer in the backend's place. */
  request?(ctx: StageRequest<State>): HookResult<Response>;
  /** Return a `Response` to replace the response, or a `TransformStream` to filter its body. */
  response?(ctx: StageRequest<State>, head: StageResponseHead): HookResult<Response | BodyFilter>;
  /** The request has ended, in whatever way. */
  finish?(ctx: StageRequest<State>): unknown;
  /** The config has been replaced or the proxy is stopping, and the last request has finished. */
  close?(): unknown;
  /** Says that `response` returns no filter, so that requests for a part of a body can be passed on. */
  ranges?: boolean;
}

export interface StageDefinition<Options = Record<string, unknown>, State extends object = Record<string, unknown>> {
  /** What logs, spans and metrics call the stage. */
  name: string;
  /** A JSON Schema for the config's `options`. Its defaults are filled in. */
  options?: object;
  /** Called once for each config and worker. */
  create(options: Options): StageHooks<State> | Promise<StageHooks<State>>;
}

/** The stages of an embedding program, by the name that `module` gives. */
export type ProgramStages = Readonly<Record<string, StageDefinition<never, object>>>;

/** Returns the stage as it is. It adds only the types. */
export function defineStage<Options = Record<string, unknown>, State extends object = Record<string, unknown>>(
  stage: StageDefinition<Options, State>,
): StageDefinition<Options, State> {
  return stage;
}
