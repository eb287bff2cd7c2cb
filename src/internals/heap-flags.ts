import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const GROWTH_BYTES = 32 * 2 ** 20;

let ownsProcess = false;
let collector: ((options?: { type: 'minor' }) => void) | undefined;
let passedBytes = 0;
let lowest = Number.POSITIVE_INFINITY;

/** For processes that are Tracegate's alone; a program that embeds it keeps its own settings. */
export function tuneHeap(): void {
  ownsProcess = true;
  // By default V8 may allocate straight into the old generation, which on Node 24 costs HTTP/2 a tenth more CPU time.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // By default the old generation may grow to four times its live size before it is collected.
  setFlagsFromString('--heap-growing-percent=100');
}

function collect(type?: 'minor'): void {
  if (!collector) setFlagsFromString('--expose-gc');
  collector ??= runInNewContext('gc') as NonNullable<typeof collector>;
  if (type) collector({ type });
  else collector();
}

function bytesInUse(): number {
  const { used_heap_size: heap, external_memory: buffers } = getHeapStatistics();
  return heap + buffers;
}

/**
 * For a process that is short of memory for requests. V8 paces its collections by the machine's memory, and lets the
 * buffers of refused requests pile up to several times the budget.
 */
export function collectIfBloated(): void {
  if (!ownsProcess) return;
  const bytes = bytesInUse();
  lowest = Math.min(lowest, bytes);
  if (bytes < lowest + GROWTH_BYTES) return;
  collect();
  lowest = bytesInUse();
}

/** For pieces that pass while memory is short. One turn of the event loop can leave hundreds of MiB of them behind. */
export function collectAfterPassing(bytes: number): void {
  passedBytes += bytes;
  if (!ownsProcess || passedBytes < GROWTH_BYTES / 2) return;
  passedBytes = 0;
  collect('minor');
  collectIfBloated();
}
