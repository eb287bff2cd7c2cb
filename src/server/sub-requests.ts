import { ShortLivedSet } from '../memory/short-lived-set.js';
import type { Resource } from '../services/resources.js';
import { ignore } from '../system/errors.js';
import { within } from '../timing/clock.js';

/** The sub-requests under way in one process, whichever config began them. Some outlast their client's request. */
export class SubRequests implements Resource {
  private readonly cancels = new ShortLivedSet<() => void>();
  private onEmpty = ignore;

  add(cancel: () => void): void {
    this.cancels.add(cancel);
  }

  /** Returns whether it was still under way. */
  delete(cancel: () => void): boolean {
    const found = this.cancels.delete(cancel);
    if (this.cancels.size === 0) this.onEmpty();
    return found;
  }

  /** Waits for them to end. After `timeout` they are cancelled. */
  async drain(timeout: number): Promise<void> {
    if (this.cancels.size === 0) return;
    await within(timeout, new Promise<void>((resolve) => (this.onEmpty = resolve)));
    for (const cancel of this.cancels) cancel();
  }

  close(): void {}
}
