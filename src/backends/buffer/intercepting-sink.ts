import type { Producer, ResponseSink } from '../../request/backend.js';
import type { ProxyError } from '../../request/errors.js';
import { PassingSink } from '../../request/layer.js';

/** A sink that is also the producer of the next one, so that it learns when that resumes or cancels the response. */
export class InterceptingSink extends PassingSink implements Producer {
  private source: Producer | undefined = undefined;

  constructor(next: ResponseSink) {
    super(next);
    next.producer = this;
  }

  override get producer(): Producer | undefined {
    return this.source;
  }

  override set producer(producer: Producer | undefined) {
    this.source = producer;
  }

  get heldBytes(): number {
    return this.source?.heldBytes ?? 0;
  }

  resume(): void {
    this.source?.resume();
  }

  watch(): void {
    this.source?.watch?.();
  }

  cancel(reason?: ProxyError): void {
    this.source?.cancel(reason);
  }
}
