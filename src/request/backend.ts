/** What a backend is given, and what it writes to. */
import type { Socket } from 'node:net';
import type { Duplex, Readable } from 'node:stream';
import type { Limits } from '../config/schema/index.js';
import type { HeaderList } from '../http/headers.js';
import type { ResponseHead } from '../http/messages.js';
import type { MemoryBudget } from '../memory/budget.js';
import type { Cancellation } from './cancellation.js';
import type { ProxyError } from './errors.js';
import type { Exchange } from './exchange.js';
import type { RouteDetails } from './route-details.js';

/** A request's body, for one attempt. */
export interface OpenBody {
  content: Buffer | Readable;
  /** Undefined until all of a body that announced no length has arrived. */
  length: number | undefined;
}

/** A request's body as backends see it, whether it comes from the client, from memory or from a file. */
export interface Body {
  /** Undefined when the client did not say. */
  readonly length: number | undefined;
  /** Whether `open` may be called again. */
  readonly replayable: boolean;
  /** Set when the body is whole in memory and is edited for each attempt, so that no stored copy can replace it. */
  readonly variesByAttempt?: boolean;
  /** True while the proxy is ready for more of the body and the client has yet to send it. */
  readonly awaited?: boolean;
  /** When a piece last moved. */
  readonly movedAt?: number;
  /** The trailers of an HTTP/2 request, once it is complete. */
  readonly trailers?: HeaderList | undefined;
  /** The body from its start, for the attempt whose CLIENT span has this id. */
  open(spanId: string): OpenBody;
  /** The whole body, or undefined if it is larger than `limit` or broken off. Either way it can still be opened. */
  collect(limit: number): Promise<Buffer | undefined>;
}

/** The client's connection, when its request offers to change the protocol. */
export interface Upgrade {
  readonly socket: Socket;
  /** Gives what the client sends after the request. */
  readonly input: Duplex;
  /** It is a WebSocket handshake, which every proxy route passes on. */
  readonly isWebSocket: boolean;
  /** Ends the request with a 101, and edits the headers that the caller then writes. The connection goes on. */
  accept(headers: HeaderList, backend: Socket): void;
}

/** What a backend may ask of the config that its request runs on. */
export interface BackendRuntime {
  /** The routes of the same config, for a backend that must know where another path would lead. */
  readonly router: { matchInternal(exchange: Exchange, target: string, method: string): RouteDetails | ProxyError };
  /** Returns what to call, once, when the sub-request is over. `cancel` is called if the proxy stops before that. */
  beginSubRequest(exchange: Exchange, cancel: () => void): () => void;
}

/** A request in progress, from a client or from the proxy itself. */
export interface RequestContext {
  readonly exchange: Exchange;
  readonly body: Body | undefined;
  readonly upgrade: Upgrade | undefined;
  readonly limits: Limits;
  /** Whatever holds bytes for the request takes a `Reservation` from this. */
  readonly budget: MemoryBudget;
  readonly runtime: BackendRuntime;
  readonly cancellation: Cancellation;
  /** Ends the request without sending anything more to the client. */
  abort(error: ProxyError): void;
}

/** The source of a response, through which its sink resumes or cancels it. */
export interface Producer {
  /** The sink can take more. */
  resume(): void;
  /** Nobody wants the rest of the response. There is no reason when another response has simply taken its place. */
  cancel(reason?: ProxyError): void;
  /** Called a few times a second while the request lasts. A sink that stands in between must pass that on. */
  watch?(): void;
  /** Bytes that it has read and not yet written to the sink. */
  readonly heldBytes?: number;
}

/** Takes one response: `send`, or `open`, `write` and `end`. `fail` may come in the place of any of them. None throws. */
export interface ResponseSink {
  /** A backend sets it before it waits for anything that can be cancelled. */
  producer: Producer | undefined;
  /** No response has begun, and one is still wanted. */
  readonly waiting: boolean;
  /** Set only by a sink that never keeps a piece. Any other gets pieces that it may keep but not change. */
  readonly takesPooledBuffers?: boolean;
  /** An informational response. */
  hint(status: number, headers: HeaderList): void;
  /** A whole response. The sink may change the head. */
  send(head: ResponseHead, body: Buffer | undefined): void;
  open(head: ResponseHead): void;
  /** After false, the producer waits to be resumed. */
  write(chunk: Buffer): boolean;
  end(trailers?: HeaderList): void;
  fail(error: ProxyError): void;
}

export interface Backend {
  /** Set where the backend's work has no CLIENT span to show it: it is then timed as a stage of this name. */
  readonly stageName?: string;
  readonly guards?: boolean;
  /** It puts a path of its own before the request's, which `..` could climb out of. */
  readonly hasBasePath?: boolean;
  /** Answers through `sink`, now or later. */
  serve(request: RequestContext, sink: ResponseSink): void | Promise<void>;
}
