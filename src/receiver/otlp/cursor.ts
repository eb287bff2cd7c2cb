import { DELIMITED, FIXED_32, FIXED_64, VARINT } from '../../telemetry/export/protobuf.js';
import { Refusal } from './answers.js';

const MAX_VARINT_BYTES = 10;
const MAX_TAG = 2 ** 32 - 1;

/**
 * Steps through the fields of one protobuf message, and says where each lies. protobufjs's reader does not fit: it does
 * not stop at the end of a nested message, and it reads only the low 32 bits of a length.
 */
export class FieldCursor {
  number = 0;
  wireType = 0;
  /** The value of a varint. */
  value = 0;
  /** Where the field's tag begins. */
  start = 0;
  /** Where its value begins. */
  from = 0;

  constructor(
    readonly bytes: Buffer,
    /** Where the field ends, and so where the next begins. */
    public to = 0,
    private readonly end = bytes.length,
  ) {}

  get length(): number {
    return this.to - this.from;
  }

  /** Moves to the next field. Returns false at the end of the message. */
  next(): boolean {
    if (this.to === this.end) return false;
    this.start = this.to;
    const tag = this.varint();
    if (tag < 8 || tag > MAX_TAG) throw this.malformed('a field has no valid number');
    this.number = tag >>> 3;
    this.wireType = tag & 7;
    let length = 0;
    if (this.wireType === DELIMITED) length = this.varint();
    else if (this.wireType === FIXED_64) length = 8;
    else if (this.wireType === FIXED_32) length = 4;
    else if (this.wireType !== VARINT) throw this.malformed(`a field has the wire type ${this.wireType}`);
    this.from = this.to;
    if (this.wireType === VARINT) this.value = this.varint();
    if (length > this.end - this.to) throw this.malformed('a field is longer than its message');
    this.to += length;
    return true;
  }

  /** The fields of the message that this field holds. */
  inner(): FieldCursor {
    return new FieldCursor(this.bytes, this.from, this.to);
  }

  text(encoding: 'latin1' | 'hex'): string {
    return this.bytes.toString(encoding, this.from, this.to);
  }

  /** Checks that the rest of the message is a run of varints, as a packed list is. */
  skipVarints(): void {
    while (this.to < this.end) this.varint();
  }

  malformed(problem: string): Refusal {
    return new Refusal('malformed', `invalid protobuf at byte ${this.start}: ${problem}`);
  }

  private varint(): number {
    const limit = Math.min(this.end, this.to + MAX_VARINT_BYTES);
    for (let value = 0, scale = 1; this.to < limit; scale *= 128) {
      const byte = this.bytes[this.to++] as number;
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw this.malformed('a number does not end');
  }
}
