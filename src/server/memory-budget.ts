import { collectIfBloated } from '../internals/heap-flags.js';
import { MemoryBudget } from '../memory/budget.js';
import type { Services } from '../services/index.js';

/** The process's one budget. It outlasts a reload, which only changes its limit. */
export function useBudget(limit: number, { metrics, resources }: Services): MemoryBudget {
  const gauge = (name: string, help: string, value: number): void =>
    metrics.reading({ name, help, labels: [] }).with().add(value);
  const { budget } = resources.use('budget', () => {
    const shared = new MemoryBudget(limit, collectIfBloated);
    return {
      budget: shared,
      measure(): void {
        gauge('tracegate_buffered_bytes', 'Bytes held in memory for requests.', shared.used);
        gauge('tracegate_buffered_limit_bytes', 'The limit on bytes held in memory for requests.', shared.limit);
      },
      close(): void {},
    };
  });
  budget.limit = limit;
  return budget;
}
