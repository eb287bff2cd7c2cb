import type { SpanView } from '../../api/types.js';

/** A child may stick out of its parent by this much with both clocks right, since SDKs round to milliseconds. */
const ROUNDING_MS = 2;
/** A server may end its span this long after its caller has the answer, as it cleans up or waits for the processor. */
const LATE_END_MS = 250;

export interface SpanNode {
  span: SpanView;
  parent: SpanNode | undefined;
  children: SpanNode[];
  /** By the proxy's clock, as far as that can be told. */
  start: number;
  end: number;
}

/** The proxy's pipeline span lasts as long as its request, and would hide the attempts beside it. */
const isPipeline = ({ received, kind, name }: SpanView): boolean =>
  !received && kind === 'internal' && name === 'pipeline';

/** What one of the proxy's own requests was for, such as `mirror`. */
export const purposeOf = ({ received, attributes }: SpanView): unknown =>
  received ? undefined : attributes['tracegate.subrequest'];

/** The HTTP status that the span answered with or got. */
export const statusOf = ({ attributes }: SpanView): unknown =>
  attributes['http.response.status_code'] ?? attributes['http.status_code'];

/** How far a span's clock seems to be off. Only a span that another process called shows that; the rest inherit it. */
function skewOf(span: SpanView, parent: SpanNode | undefined): number {
  if (!parent || !span.received) return 0;
  if (parent.span.service === span.service && parent.span.resource === span.resource)
    return parent.start - parent.span.start;
  const early = parent.start - span.start;
  if (span.kind === 'consumer') return early > ROUNDING_MS ? early : 0;
  const spare = parent.span.durationMs - span.durationMs;
  if (early <= ROUNDING_MS && span.start <= parent.end + ROUNDING_MS) {
    const callerGaveUp = parent.span.failed && statusOf(parent.span) === undefined;
    if (spare < 0 || callerGaveUp || span.start + span.durationMs <= parent.end + LATE_END_MS) return 0;
  }
  // The way there is taken to be as long as the way back.
  return early + Math.max(spare, 0) / 2;
}

/** Every span but the pipelines, each after its parent. A span whose parent is missing, or in a cycle, becomes a root. */
export function spanTree(spans: readonly SpanView[]): SpanNode[] {
  const pipelines = new Map(spans.filter(isPipeline).map(({ spanId, parentSpanId }) => [spanId, parentSpanId]));
  const parentOf = ({ parentSpanId = '' }: SpanView): string => pipelines.get(parentSpanId) ?? parentSpanId;
  const shown = spans.filter((span) => !isPipeline(span));
  const ids = new Set(shown.map(({ spanId }) => spanId));
  const childrenOf = new Map<string, SpanView[]>();
  for (const span of shown) {
    const siblings = childrenOf.get(parentOf(span));
    if (siblings) siblings.push(span);
    else childrenOf.set(parentOf(span), [span]);
  }

  const nodes: SpanNode[] = [];
  const placed = new Set<SpanView>();
  const place = (span: SpanView, parent: SpanNode | undefined): void => {
    if (placed.has(span)) return;
    placed.add(span);
    const start = span.start + skewOf(span, parent);
    const node = { span, parent, children: [], start, end: start + span.durationMs };
    parent?.children.push(node);
    nodes.push(node);
  };
  let expanded = 0;
  for (const root of [...shown.filter((span) => !ids.has(parentOf(span))), ...shown]) {
    for (place(root, undefined); expanded < nodes.length; expanded++) {
      const node = nodes[expanded] as SpanNode;
      for (const child of childrenOf.get(node.span.spanId) ?? []) place(child, node);
      childrenOf.delete(node.span.spanId);
    }
  }
  return nodes;
}

/** Nobody waited for work that was handed off, that ran in the background, or that went on after the answer. */
function isAwaited({ span, end }: SpanNode, parent: SpanNode): boolean {
  if (span.kind === 'consumer' || purposeOf(span) === 'mirror' || purposeOf(span) === 'cache') return false;
  return span.kind === 'server' || end <= parent.end + Math.max(ROUNDING_MS, parent.span.durationMs / 20);
}

/** For each span under `root`, the stretches, as start and length, in which `root` waited for that span itself. */
export function criticalPath(root: SpanNode): Map<SpanNode, [number, number][]> {
  const path = new Map<SpanNode, [number, number][]>();
  const pending: [SpanNode, number, number][] = [[root, root.start, root.end]];
  for (const [node, from, to] of pending) {
    const stretches: [number, number][] = [];
    let cursor = to;
    // Going back from the end, the child that ended last is the one that was waited for.
    for (const child of node.children.filter((other) => isAwaited(other, node)).sort((a, b) => b.end - a.end)) {
      const [start, end] = [Math.max(child.start, from), Math.min(child.end, cursor)];
      if (start >= end) continue;
      if (end < cursor) stretches.push([end, cursor - end]);
      pending.push([child, start, end]);
      cursor = start;
    }
    if (from < cursor) stretches.push([from, cursor - from]);
    if (stretches.length > 0) path.set(node, stretches.reverse());
  }
  return path;
}

/** Gives the spans of a trace their `skewMs` and `critical`. */
export function addSkewAndCriticalPath(spans: readonly SpanView[]): void {
  const nodes = spanTree(spans);
  for (const { span, start } of nodes) if (start !== span.start) span.skewMs = start - span.start;
  const roots = nodes.filter(({ parent }) => !parent);
  // A span whose parent is missing has no known place in the path, unless it is the proxy's or there is no other.
  const proper = roots.filter(({ span }) => !span.received || span.parentSpanId === undefined);
  for (const root of proper.length > 0 ? proper : roots)
    for (const [{ span }, stretches] of criticalPath(root)) span.critical = stretches;
}
