import { alphabet } from '../../text/characters.js';
import { ByteWriter } from '../output/bytes.js';

/** The wire types. */
export const [VARINT, FIXED_64, DELIMITED, FIXED_32] = [0, 1, 2, 5];

const ASCII = alphabet(/[\x00-\x7f]/);

/** The value of a lower-case hex digit. */
const nibble = (code: number): number => (code & 0xf) + (code >> 6) * 9;

/** Protocol Buffers' wire format, in one pass. */
export class ProtobufWriter extends ByteWriter {
  uint(field: number, value: number): void {
    this.varint(field * 8 + VARINT);
    this.varint(value);
  }

  /** Takes any int64, but is slower than `uint`. */
  int(field: number, value: bigint): void {
    let rest = BigInt.asUintN(64, value);
    this.varint(field * 8 + VARINT);
    for (; rest >= 0x80n; rest >>= 7n) this.byte(Number(rest & 0x7fn) | 0x80);
    this.byte(Number(rest));
  }

  double(field: number, value: number): void {
    this.varint(field * 8 + FIXED_64);
    this.length = this.reserve(8).writeDoubleLE(value, this.length);
  }

  fixed32(field: number, value: number): void {
    this.varint(field * 8 + FIXED_32);
    this.word(value);
  }

  /** The value is `high` × 2³² + `low`. */
  fixed64(field: number, high: number, low: number): void {
    this.varint(field * 8 + FIXED_64);
    this.word(low);
    this.word(high);
  }

  packedFixed64(field: number, values: readonly number[]): void {
    const start = this.open(field);
    for (const value of values) {
      this.word(value >>> 0);
      this.word(Math.floor(value / 2 ** 32));
    }
    this.close(start);
  }

  packedDouble(field: number, values: readonly number[]): void {
    const start = this.open(field);
    for (const value of values) this.length = this.reserve(8).writeDoubleLE(value, this.length);
    this.close(start);
  }

  string(field: number, text: string): void {
    const start = this.open(field);
    if (!this.plain(text, ASCII)) this.text(text);
    this.close(start);
  }

  /** The bytes that lower-case hex digits stand for. */
  hex(field: number, digits: string): void {
    const start = this.open(field);
    this.plain(digits, ASCII);
    const { buffer, length: end } = this;
    this.length = start;
    for (let at = start; at < end; at += 2)
      buffer[this.length++] = nibble(buffer[at] as number) * 16 + nibble(buffer[at + 1] as number);
    this.close(start);
  }

  /** Begins a message, with one byte left for its length. Returns what `close` takes. */
  open(field: number): number {
    this.varint(field * 8 + DELIMITED);
    this.byte(0);
    return this.length;
  }

  close(start: number): void {
    const size = this.length - start;
    if (size < 0x80) return this.overwrite(start - 1, size);
    const more = Math.floor((31 - Math.clz32(size)) / 7);
    this.reserve(more).copyWithin(start + more, start, this.length);
    this.length = start - 1;
    this.varint(size);
    this.length += size;
  }

  private varint(value: number): void {
    let rest = value;
    for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) this.byte((rest & 0x7f) | 0x80);
    this.byte(rest);
  }

  private word(value: number): void {
    for (let shift = 0; shift < 32; shift += 8) this.byte((value >>> shift) & 0xff);
  }
}
