import { ByteWriter } from '../output/bytes.js';

const RECORDS_PER_PAGE = 64;

/** The parts of several records, one record after another. */
export class RecordPage {
  /** What lies past `valueCount` is left from the page's last use. */
  readonly values: unknown[] = [];
  valueCount = 0;
  /** These have a list of their own, in which V8 needs no object for each fraction. */
  readonly numbers: number[] = [];
  numberCount = 0;
  readonly text = new ByteWriter();

  addValue(value: unknown): void {
    this.values[this.valueCount++] = value;
  }

  addValues(added: readonly unknown[]): void {
    const { values, valueCount } = this;
    for (let i = 0; i < added.length; i++) values[valueCount + i] = added[i];
    this.valueCount += added.length;
  }

  addNumbers(added: readonly number[]): void {
    const { numbers, numberCount } = this;
    for (let i = 0; i < added.length; i++) numbers[numberCount + i] = added[i] as number;
    this.numberCount += added.length;
  }

  clear(): void {
    this.valueCount = this.numberCount = this.text.length = 0;
  }
}

/**
 * Room for the latest `size` records. It is written in order, which lets the CPU fetch it ahead; objects for each record
 * would have left the CPU's caches by the time that they are reused.
 */
export class RecordPages {
  private pages: RecordPage[] = [];
  private records = 0;
  private recordsAtLastCall = 0;
  private readonly maxPages: number;

  constructor(size: number) {
    // One page is being filled while the oldest still holds records that count.
    this.maxPages = Math.ceil(size / RECORDS_PER_PAGE) + 1;
  }

  /** The page for one more record. */
  next(): RecordPage {
    const index = Math.floor(this.records / RECORDS_PER_PAGE) % this.maxPages;
    if (index === this.pages.length) this.pages.push(new RecordPage());
    const page = this.pages[index] as RecordPage;
    if (this.records++ % RECORDS_PER_PAGE === 0) page.clear();
    return page;
  }

  /**
   * Goes on in new pages, unless all have been written over since the last call. Each of the present ones, with its
   * unredacted text, then lives only while a record points to it.
   */
  dropStale(): void {
    if (this.records - this.recordsAtLastCall < this.maxPages * RECORDS_PER_PAGE) {
      this.pages = [];
      this.records = 0;
    }
    this.recordsAtLastCall = this.records;
  }
}
