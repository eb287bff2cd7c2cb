const MIN_DELETIONS = 256;

/**
 * A set of what comes and goes with requests. V8 links each table that a `Set` has outgrown to the next, so once one table
 * is old, all that the later ones held survives every young collection. This starts a new `Set` now and then.
 */
export class ShortLivedSet<Item> implements Iterable<Item> {
  private items = new Set<Item>();
  private deletions = 0;

  get size(): number {
    return this.items.size;
  }

  add(item: Item): void {
    this.items.add(item);
  }

  has(item: Item): boolean {
    return this.items.has(item);
  }

  delete(item: Item): boolean {
    const found = this.items.delete(item);
    if (++this.deletions > Math.max(MIN_DELETIONS, this.items.size)) {
      this.items = new Set(this.items);
      this.deletions = 0;
    }
    return found;
  }

  /** In the order in which they were added. An item that is deleted meanwhile may still be given. */
  [Symbol.iterator](): Iterator<Item> {
    return this.items.values();
  }
}
