/** Asks a service that a stage depends on, and reads its whole answer. */
import { type UnlistedPool, unlistedPool } from '../backends/proxy/unlisted.js';
import { type ProxySettings, poolFor } from '../config/schema/backends.js';
import type { HeaderList } from '../http/headers.js';
import type { ResponseHead } from '../http/messages.js';
import { Reservation } from '../memory/budget.js';
import { Chunks } from '../memory/chunks.js';
import type { Producer, RequestContext, ResponseSink } from '../request/backend.js';
import type { Cancellation } from '../request/cancellation.js';
import { memoryExhausted, ProxyError } from '../request/errors.js';
import { subRequest } from '../request/sub-request.js';
import type { Services } from '../services/index.js';
import { ignore } from '../system/errors.js';

const MAX_BODY_BYTES = 1024 * 1024;

export interface ServiceSettings {
  url: string;
  timeout: number;
  tls: ProxySettings['tls'];
}

export interface ServiceAnswer extends ResponseHead {
  body: Buffer;
}

interface Question {
  headers: HeaderList;
  /** Whether the body of an answer with this status is wanted. Any other is read only to keep the connection. */
  wantsBody(status: number): boolean;
  cancellation?: Cancellation;
}

/** Whether the service is to blame, as opposed to a client that left or a proxy that is full or stopping. */
export function isServiceFault({ side, code }: ProxyError): boolean {
  return side === 'upstream' || code === 'connection_limit_reached';
}

export const reasonOf = ({ code, cause }: ProxyError): string => (cause ? `${code}: ${cause}` : code);

/** Collects a service's whole response in memory. */
class AnswerSink implements ResponseSink {
  producer: Producer | undefined;
  readonly hint = ignore;
  private head: ResponseHead | undefined;
  private readonly chunks = new Chunks();
  private received = 0;

  constructor(
    private readonly question: Question,
    private readonly reservation: Reservation,
    private readonly settle: (result: ServiceAnswer | ProxyError) => void,
  ) {}

  get waiting(): boolean {
    return this.head === undefined;
  }

  send(head: ResponseHead, body: Buffer | undefined): void {
    this.open(head);
    if (!body || this.write(body)) this.end();
  }

  open(head: ResponseHead): void {
    this.head = head;
  }

  write(chunk: Buffer): boolean {
    const wanted = this.question.wantsBody((this.head as ResponseHead).status);
    this.received += chunk.length;
    if (this.received > MAX_BODY_BYTES)
      return this.stop(wanted ? new ProxyError('http_protocol_error', { cause: 'its body is over 1 MiB' }) : undefined);
    if (!wanted) return true;
    if (!this.reservation.resize(this.received, 'request')) return this.stop(memoryExhausted());
    this.chunks.add(chunk);
    return true;
  }

  end(): void {
    const { status, headers } = this.head as ResponseHead;
    this.reservation.release();
    this.settle({ status, headers, body: this.chunks.whole() });
  }

  fail(error: ProxyError): void {
    this.reservation.release();
    this.settle(error);
  }

  private stop(error: ProxyError | undefined): false {
    this.producer?.cancel(error);
    if (error) this.fail(error);
    else this.end();
    return false;
  }
}

/** Sends a stage's sub-requests to one HTTP service, such as a sign-in service or a server of keys. */
export class ServiceClient {
  /** The URL as logs, metrics and health show it: without its query, which may hold a secret. */
  readonly name: string;
  private readonly target: string;
  private readonly timeout: number;
  private readonly backend: UnlistedPool;

  /** `purpose` is the `tracegate.subrequest` of its spans. */
  constructor(
    private readonly purpose: string,
    { url, timeout, tls }: ServiceSettings,
    services: Services,
  ) {
    const { origin, pathname, search } = new URL(url);
    this.name = origin + pathname;
    this.target = pathname + search;
    this.timeout = timeout;
    const limit = `${timeout}ms`;
    const pool = poolFor({
      upstreams: [origin],
      // With one upstream, the only retry is that of a kept connection which the service had just closed.
      retries: 1,
      eject: false,
      preserveHost: false,
      timeouts: { connect: limit, headers: limit },
      connections: { wait: limit },
    });
    this.backend = unlistedPool({ ...pool, tls }, services);
  }

  get(parent: RequestContext, question: Question): Promise<ServiceAnswer | ProxyError> {
    const { purpose: name, backend, target, timeout } = this;
    const { headers, cancellation } = question;
    const options = { name, countsAsUpstream: false, backend, method: 'GET', target, headers, timeout, cancellation };
    return new Promise((settle) => {
      subRequest(parent, options, new AnswerSink(question, new Reservation(parent.budget), settle));
    });
  }

  close(): void {
    this.backend.close();
  }
}
