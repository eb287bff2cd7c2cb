import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { endedDuring, slowAs } from '../../../dist/admin/explorer/charts/point-filters.js';
import { offsetLabel } from '../../../dist/admin/explorer/format.js';
import {
  criticalByService,
  fitInto,
  joined,
  lengthOf,
  ticks,
  uncovered,
} from '../../../dist/admin/explorer/trace/timing.js';
import { spanTree } from '../../../dist/admin/explorer/trace/tree.js';
import { PROPERTY_RUNS } from '../../kit/support.js';
import { spanView as span, T0 } from '../../kit/traces.js';

const range = fc
  .tuple(fc.nat(50), fc.integer({ min: 1, max: 30 }))
  .map(([start, length]) => ({ start, end: start + length }));
const covers = (ranges, time) => ranges.some(({ start, end }) => start < time && time < end);
const HALVES = Array.from({ length: 80 }, (_, i) => i + 0.5);

test("a span's own time is exactly what its children leave", () => {
  fc.assert(
    fc.property(range, fc.array(range), (whole, parts) => {
      const gaps = uncovered(whole, parts);
      const free = HALVES.filter((time) => covers([whole], time) && !covers(parts, time));
      assert.deepEqual(
        HALVES.filter((time) => covers(gaps, time)),
        free,
      );
      assert.equal(lengthOf(gaps), free.length);
    }),
    PROPERTY_RUNS,
  );
});

test('joining stretches loses none, and leaves no small gap', () => {
  fc.assert(
    fc.property(fc.array(range), fc.nat(9), (ranges, gap) => {
      const result = joined(ranges, gap);
      for (const time of HALVES) assert.ok(!covers(ranges, time) || covers(result, time));
      for (const [i, { start }] of result.slice(1).entries()) assert.ok(start - result[i].end >= gap);
    }),
    PROPERTY_RUNS,
  );
});

test('a zoom stays within the trace, and keeps its length where it can', () => {
  fc.assert(
    fc.property(range, range, (wanted, limits) => {
      const view = fitInto(wanted, limits);
      assert.ok(view.start >= limits.start && view.end <= limits.end);
      assert.equal(lengthOf([view]), Math.min(lengthOf([wanted]), lengthOf([limits])));
    }),
    PROPERTY_RUNS,
  );
});

test('at any zoom, the ticks are in view and no two read alike', () => {
  fc.assert(
    fc.property(
      fc.nat(3_600_000),
      fc.integer({ min: -2, max: 6 }),
      fc.integer({ min: 1, max: 9 }),
      (from, power, digit) => {
        const view = { start: T0 + from, end: T0 + from + digit * 10 ** power };
        const { step, offsets } = ticks(view, T0, 6);
        assert.ok(offsets.length >= 2 && offsets.length <= 7, String(offsets));
        for (const offset of offsets) assert.ok(T0 + offset >= view.start && T0 + offset < view.end);
        assert.equal(new Set(offsets.map((offset) => offsetLabel(offset, step))).size, offsets.length);
      },
    ),
    PROPERTY_RUNS,
  );
});

test('the critical path is summed by service', () => {
  const nodes = spanTree([
    span(1, undefined, 0, 10, {
      critical: [
        [T0, 2],
        [T0 + 9, 1],
      ],
    }),
    span(2, 1, 2, 7, { service: 'db', critical: [[T0 + 2, 7]] }),
    span(3, 1, 3, 1, { service: 'cache' }),
  ]);
  assert.deepEqual(Object.fromEntries(criticalByService(nodes)), { app: 3, db: 7, cache: 0 });
});

test("a chart's point leads to filters that hold the requests behind it", () => {
  assert.deepEqual(endedDuring({ time: T0 + 12_300, secs: 10 }), {
    since: '2026-01-01T00:00:02Z',
    until: '2026-01-01T00:00:13Z',
  });
  assert.deepEqual([2.4, 0.004, 0.001].map(slowAs), [{ minDuration: '960ms' }, { minDuration: '1ms' }, {}]);
});
