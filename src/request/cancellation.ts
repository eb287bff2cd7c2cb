/** The cancel signal of one request: it tells whoever works for the request that the answer is no longer wanted. */
export class Cancellation {
  cancelled = false;
  private listeners: (() => void)[] | undefined = undefined;
  private controller: AbortController | undefined = undefined;

  /** For the APIs that take an `AbortSignal`. It is made on first use, since on Node 20 one costs several microseconds. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.cancelled) this.controller.abort();
    return this.controller.signal;
  }

  /** Calls the listener at once if it is too late already. */
  onCancel(listener: () => void): void {
    if (this.cancelled) listener();
    else this.listeners = [...(this.listeners ?? []), listener];
  }

  cancel(): void {
    const { listeners = [] } = this;
    this.cancelled = true;
    this.listeners = undefined;
    for (const listener of listeners) listener();
    this.controller?.abort();
  }
}
