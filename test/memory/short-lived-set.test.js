import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { ShortLivedSet } from '../../dist/memory/short-lived-set.js';
import { PROPERTY_RUNS } from '../kit/index.js';

test('it holds what a Set would, in the same order, however often it starts afresh', () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(40)), { minLength: 700, maxLength: 1500 });
  fc.assert(
    fc.property(steps, (list) => {
      const [set, model] = [new ShortLivedSet(), new Set()];
      for (const [adds, item] of list) {
        if (adds) for (const each of [set, model]) each.add(item);
        else assert.equal(set.delete(item), model.delete(item));
        assert.equal(set.has(item), adds);
      }
      assert.deepEqual([set.size, ...set], [model.size, ...model]);
    }),
    PROPERTY_RUNS,
  );
});
