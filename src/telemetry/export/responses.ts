/** Reads what a collector answers. Nothing here throws: the status code decides, and the body only explains. */
import type * as Protobuf from 'protobufjs/minimal.js';
import { lazy } from '../../system/lazy.js';
import { DELIMITED, VARINT } from './protobuf.js';

const protobuf = lazy<typeof Protobuf>('protobufjs/minimal.js');

/** What a collector says of a request that it took. A message with nothing rejected is a warning. */
export interface PartialSuccess {
  rejected: number;
  /** Empty when the collector said nothing. */
  message: string;
}

/** A `google.rpc.Status`. */
export interface Status {
  message: string;
  /** The delay of its `RetryInfo`, in milliseconds. */
  retryAfter: number | undefined;
}

const RESPONSE = { partialSuccess: 1 };
const PARTIAL_SUCCESS = { rejected: 1, message: 2 };
const STATUS = { message: 2, details: 3 };
const ANY = { type: 1, value: 2 };
const RETRY_INFO = { delay: 1 };
const DURATION = { seconds: 1, nanos: 2 };

/** No message that is read here has nearly as many. */
const MAX_FIELDS = 64;
const EMPTY = Buffer.alloc(0);

/** The fields of one protobuf message. A malformed message has none. */
class Fields {
  private readonly numbers = new Map<number, number>();
  private readonly delimited: [field: number, bytes: Buffer][] = [];

  constructor(bytes: Buffer) {
    const { Reader, util } = protobuf();
    const reader = Reader.create(bytes);
    try {
      for (let count = 0; reader.pos < reader.len && count < MAX_FIELDS; count++) {
        const tag = reader.uint32();
        if ((tag & 7) === VARINT) this.numbers.set(tag >>> 3, util.LongBits.from(reader.int64()).toNumber());
        else if ((tag & 7) === DELIMITED) this.delimited.push([tag >>> 3, reader.bytes() as Buffer]);
        else reader.skipType(tag & 7);
      }
    } catch {
      this.numbers.clear();
      this.delimited.length = 0;
    }
  }

  number(field: number): number {
    return this.numbers.get(field) ?? 0;
  }

  text(field: number): string {
    return this.all(field).at(-1)?.toString() ?? '';
  }

  message(field: number): Fields {
    return new Fields(this.all(field).at(-1) ?? EMPTY);
  }

  all(field: number): Buffer[] {
    return this.delimited.filter(([number]) => number === field).map(([, bytes]) => bytes);
  }
}

/** Undefined unless the body is a JSON object. No protobuf answer is one, so a wrong Content-Type does no harm. */
function jsonObject(body: Buffer): Record<string, unknown> | undefined {
  try {
    return asObject(JSON.parse(body.toString()));
  } catch {
    return undefined;
  }
}

const asObject = (value: unknown): Record<string, unknown> | undefined =>
  typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : undefined;

const asText = (value: unknown): string => (typeof value === 'string' ? value : '');

/** JSON has 64-bit numbers as strings. */
const asCount = (value: unknown): number => Math.max(Math.trunc(Number(typeof value === 'object' ? 0 : value)) || 0, 0);

export function readPartialSuccess(body: Buffer): PartialSuccess {
  if (body.length === 0) return { rejected: 0, message: '' };
  const json = jsonObject(body);
  if (!json) {
    const partial = new Fields(body).message(RESPONSE.partialSuccess);
    return {
      rejected: asCount(partial.number(PARTIAL_SUCCESS.rejected)),
      message: partial.text(PARTIAL_SUCCESS.message),
    };
  }
  // OTLP asks for camel case, but some servers write the names as the .proto files have them.
  const partial = asObject(json.partialSuccess ?? json.partial_success) ?? {};
  const rejected = Object.entries(partial).find(([name]) => name.startsWith('rejected'))?.[1];
  return { rejected: asCount(rejected), message: asText(partial.errorMessage ?? partial.error_message) };
}

export function readStatus(bytes: Buffer): Status {
  const status = new Fields(bytes);
  const delay = status
    .all(STATUS.details)
    .map((detail) => new Fields(detail))
    .find((detail) => detail.text(ANY.type).endsWith('/google.rpc.RetryInfo'))
    ?.message(ANY.value)
    .message(RETRY_INFO.delay);
  return {
    message: status.text(STATUS.message),
    retryAfter: delay && delay.number(DURATION.seconds) * 1000 + delay.number(DURATION.nanos) / 1e6,
  };
}

/** The reason in the body of an HTTP error: a `Status`, or the JSON or plain text of a gateway before the collector. */
export function readErrorText(body: Buffer, contentType = ''): string {
  const json = jsonObject(body);
  if (json) return asText(json.message) || asText(json.error) || asText(asObject(json.error)?.message);
  // A page of markup says no more than its status.
  if (/html/i.test(contentType)) return '';
  const text = body.toString();
  const isPlain = !/protobuf/i.test(contentType) && !/[\x00-\x08\x0e-\x1f\ufffd]/.test(text);
  return isPlain ? text : readStatus(body).message;
}
