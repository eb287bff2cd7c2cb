import { type HeaderList, indexOfHeader } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import type { Backend, Producer, RequestContext, ResponseSink } from '../../request/backend.js';
import type { ProxyError } from '../../request/errors.js';
import { layerOver, PassingSink } from '../../request/layer.js';
import type { Services } from '../../services/index.js';
import { follow } from './follow.js';

const isRedirect = ({ headers }: ResponseHead): boolean => indexOfHeader(headers, 'x-accel-redirect') >= 0;

/** Passes a response on unless it has X-Accel-Redirect. If it has, all that the backend sends afterwards is ignored. */
class RedirectingSink extends PassingSink {
  private redirected = false;

  constructor(
    next: ResponseSink,
    private readonly request: RequestContext,
    private readonly onFollowed: () => void,
  ) {
    super(next);
  }

  override get producer(): Producer | undefined {
    return this.redirected ? undefined : this.next.producer;
  }

  override set producer(producer: Producer | undefined) {
    if (!this.redirected) this.next.producer = producer;
  }

  override get waiting(): boolean {
    return !this.redirected && this.next.waiting;
  }

  override send(head: ResponseHead, body: Buffer | undefined): void {
    if (this.waiting && isRedirect(head)) this.redirect(head, undefined);
    else if (!this.redirected) super.send(head, body);
  }

  override open(head: ResponseHead): void {
    if (this.waiting && isRedirect(head)) this.redirect(head, this.producer);
    else if (!this.redirected) super.open(head);
  }

  override write(chunk: Buffer): boolean {
    return !this.redirected && super.write(chunk);
  }

  override end(trailers?: HeaderList): void {
    if (!this.redirected) super.end(trailers);
  }

  override fail(error: ProxyError): void {
    if (!this.redirected) super.fail(error);
  }

  private redirect({ headers }: ResponseHead, unfinished: Producer | undefined): void {
    this.redirected = true;
    this.next.producer = undefined;
    unfinished?.cancel();
    const failure = follow(this.request, headers);
    if (failure) this.next.fail(failure);
    else this.onFollowed();
  }
}

/** A layer that lets the backend name another route to answer in its place. */
export function accelRedirect(inner: Backend, route: string, { metrics }: Services): Backend {
  const followed = metrics.counter({
    name: 'tracegate_internal_redirects_total',
    help: 'X-Accel-Redirect answers that were followed.',
    labels: ['http_route'],
  });
  const count = (): void => followed.with(route).add();
  return layerOver(inner, (request, sink) => inner.serve(request, new RedirectingSink(sink, request, count)));
}
