import { ProtobufWriter } from '../../telemetry/export/protobuf.js';
import type { Envelope, Item } from './split.js';

const [RESOURCES, SCOPES, ITEMS] = [1, 2, 2];
/** The most that a field's tag and length take. */
const FIELD_BYTES = 6;

function groupBy(items: readonly Item[], envelope: 'resource' | 'scope'): Map<Envelope, Item[]> {
  const groups = new Map<Envelope, Item[]>();
  for (const item of items) {
    const group = groups.get(item[envelope]);
    if (group) group.push(item);
    else groups.set(item[envelope], [item]);
  }
  return groups;
}

/** Puts items of one signal into an export request, each under the resource and scope that it came with. */
export function joinRequest(items: readonly Item[]): Buffer {
  const out = new ProtobufWriter(items.reduce((sum, { bytes }) => sum + bytes.length + FIELD_BYTES, 4096));
  for (const [resource, ofResource] of groupBy(items, 'resource')) {
    const resourceStart = out.open(RESOURCES);
    out.latin1(resource.bytes);
    for (const [scope, ofScope] of groupBy(ofResource, 'scope')) {
      const scopeStart = out.open(SCOPES);
      out.latin1(scope.bytes);
      for (const { bytes } of ofScope) {
        const itemStart = out.open(ITEMS);
        out.latin1(bytes);
        out.close(itemStart);
      }
      out.close(scopeStart);
    }
    out.close(resourceStart);
  }
  return out.content;
}
