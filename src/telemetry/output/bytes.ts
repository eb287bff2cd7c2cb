import { type Alphabet, put } from '../../text/characters.js';

const INITIAL_BYTES = 4096;
const ZERO = 0x30;

/**
 * Output as it is written. Joining strings and encoding them afterwards takes several times as long, and would keep
 * the requests that they were cut from alive while they wait.
 */
export class ByteWriter {
  length = 0;
  protected buffer: Buffer;

  constructor(capacity = INITIAL_BYTES) {
    this.buffer = Buffer.allocUnsafe(capacity);
  }

  get content(): Buffer {
    return this.from(0);
  }

  from(start: number): Buffer {
    return this.buffer.subarray(start, this.length);
  }

  byte(code: number): void {
    this.reserve(1)[this.length++] = code;
  }

  overwrite(position: number, code: number): void {
    this.buffer[position] = code;
  }

  bytes(bytes: Uint8Array): void {
    this.reserve(bytes.length).set(bytes, this.length);
    this.length += bytes.length;
  }

  text(text: string): void {
    const written = this.reserve(Buffer.byteLength(text)).write(text, this.length);
    this.length += written;
  }

  /** Writes bytes that are held as Latin-1. */
  latin1(bytes: string): void {
    const written = this.reserve(bytes.length).write(bytes, this.length, 'latin1');
    this.length += written;
  }

  /** Writes the text, a byte per character, if it has only these. Returns whether it had. */
  plain(text: string, allowed: Alphabet): boolean {
    const end = put(this.reserve(text.length), this.length, text, allowed);
    if (end >= 0) this.length = end;
    return end >= 0;
  }

  /** A number that is not negative, to six decimal places unless it is whole. */
  number(value: number): void {
    if (Number.isInteger(value)) return this.digits(value, 1);
    const millionths = Math.round(value * 1e6);
    this.digits(Math.floor(millionths / 1e6), 1);
    this.byte(0x2e);
    this.digits(millionths % 1e6, 6);
  }

  private digits(value: number, atLeast: number): void {
    let count = 1;
    for (let power = 10; power <= value || count < atLeast; power *= 10) count++;
    const buffer = this.reserve(count);
    for (let at = this.length + count - 1, rest = value; at >= this.length; at--) {
      const higher = Math.floor(rest / 10);
      buffer[at] = ZERO + (rest - higher * 10);
      rest = higher;
    }
    this.length += count;
  }

  protected reserve(bytes: number): Buffer {
    if (this.length + bytes > this.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.length + bytes, this.buffer.length * 2));
      this.buffer.copy(larger, 0, 0, this.length);
      this.buffer = larger;
    }
    return this.buffer;
  }
}
