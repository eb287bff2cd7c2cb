/** The records of FastCGI 1.0, for one responder request on a connection that the application then closes. */
import { ProxyError } from '../../request/errors.js';
import { type Framing, garbled, type ReplyEvents, variablesTooLarge } from '../cgi/framing.js';
import type { Pair } from '../cgi/variables.js';

const VERSION = 1;
const REQUEST_ID = 1;
const HEADER_BYTES = 8;
const MAX_CONTENT_BYTES = 0xffff;
const END_REQUEST_BYTES = 8;

const Type = { beginRequest: 1, endRequest: 3, params: 4, stdin: 5, stdout: 6, stderr: 7 } as const;
const ProtocolStatus = { complete: 0, overloaded: 2 } as const;

function header(type: number, length: number): Buffer {
  return Buffer.from([VERSION, type, 0, REQUEST_ID, length >> 8, length & 0xff, 0, 0]);
}

/** The role is 1, the responder's, and no flag asks to keep the connection. */
const BEGIN_REQUEST = Buffer.concat([header(Type.beginRequest, 8), Buffer.from([0, 1, 0, 0, 0, 0, 0, 0])]);

/** §3.4: one byte below 128, and otherwise four with the highest bit set. */
function encodeLength(length: number): string {
  if (length < 0x80) return String.fromCharCode(length);
  return String.fromCharCode((length >>> 24) | 0x80, (length >>> 16) & 0xff, (length >>> 8) & 0xff, length & 0xff);
}

/** The specification lets a variable span records, but PHP parses each record alone, so none does here. */
function encodeHead(pairs: readonly Pair[]): Buffer | ProxyError {
  const contents: string[] = [];
  let content = '';
  for (const [name, value] of pairs) {
    const pair = encodeLength(name.length) + encodeLength(value.length) + name + value;
    if (pair.length > MAX_CONTENT_BYTES) {
      const takes = `${name.slice(0, 64)} takes ${pair.length} bytes`;
      return variablesTooLarge(`${takes}, and a FastCGI record holds ${MAX_CONTENT_BYTES}`);
    }
    if (content.length + pair.length > MAX_CONTENT_BYTES) {
      contents.push(content);
      content = '';
    }
    content += pair;
  }
  const records = [...contents, content, ''].flatMap((text) => [
    header(Type.params, text.length),
    Buffer.from(text, 'latin1'),
  ]);
  return Buffer.concat([BEGIN_REQUEST, ...records]);
}

function encodeBody(chunk: Buffer): Buffer[] {
  const pieces: Buffer[] = [];
  for (let start = 0; start < chunk.length; start += MAX_CONTENT_BYTES) {
    const content = chunk.subarray(start, start + MAX_CONTENT_BYTES);
    pieces.push(header(Type.stdin, content.length), content);
  }
  return pieces;
}

/** Reads a reply's records from the pieces in which they arrive. It passes content on at once, and holds 8 bytes. */
class RecordDecoder {
  /** Gathers a record's header, or the content of END_REQUEST, which has the same size. */
  private readonly gathered = Buffer.alloc(HEADER_BYTES);
  private gatheredBytes = 0;
  private type = 0;
  private contentLeft = 0;
  private paddingLeft = 0;
  private finished = false;

  constructor(private readonly events: ReplyEvents) {}

  read(chunk: Buffer): void {
    for (let offset = 0; offset < chunk.length && !this.finished; ) offset += this.readPart(chunk, offset);
  }

  /** Returns how many bytes it has used. */
  private readPart(chunk: Buffer, offset: number): number {
    const available = chunk.length - offset;
    if (this.type === Type.endRequest) return this.gather(chunk, offset, () => this.endRequest());
    if (this.contentLeft > 0) {
      const content = chunk.subarray(offset, offset + this.contentLeft);
      this.contentLeft -= content.length;
      if (this.type === Type.stdout) this.events.onStdout(content);
      else this.events.onStderr(content);
      return content.length;
    }
    if (this.paddingLeft === 0) return this.gather(chunk, offset, () => this.beginRecord());
    const skipped = Math.min(this.paddingLeft, available);
    this.paddingLeft -= skipped;
    return skipped;
  }

  private gather(chunk: Buffer, offset: number, onWhole: () => void): number {
    const copied = chunk.copy(this.gathered, this.gatheredBytes, offset);
    this.gatheredBytes = (this.gatheredBytes + copied) % HEADER_BYTES;
    if (this.gatheredBytes === 0) onWhole();
    return copied;
  }

  private beginRecord(): void {
    const { gathered } = this;
    this.type = gathered.readUInt8(1);
    this.contentLeft = gathered.readUInt16BE(4);
    this.paddingLeft = gathered.readUInt8(6);
    if (gathered.readUInt8(0) !== VERSION) this.finish(garbled('it is not FastCGI'));
    else if (gathered.readUInt16BE(2) !== REQUEST_ID) this.finish(garbled('a FastCGI record of another request'));
    else if (this.type === Type.endRequest) {
      if (this.contentLeft !== END_REQUEST_BYTES) this.finish(garbled('a malformed FCGI_END_REQUEST'));
    } else if (this.type !== Type.stdout && this.type !== Type.stderr)
      this.finish(garbled(`a FastCGI record of type ${this.type}`));
  }

  private endRequest(): void {
    const status = this.gathered.readUInt8(4);
    if (status === ProtocolStatus.complete) this.finish(undefined);
    else if (status !== ProtocolStatus.overloaded) this.finish(garbled(`FastCGI protocol status ${status}`));
    else this.finish(new ProxyError('destination_unavailable', { cause: 'it is overloaded', retryable: true }));
  }

  private finish(error: ProxyError | undefined): void {
    this.finished = true;
    if (error) this.events.onFault(error);
    else this.events.onEnd();
  }
}

export const fastcgiFraming: Framing = {
  name: 'fastcgi',
  encodeHead,
  records: { encodeBody, endOfBody: header(Type.stdin, 0), createDecoder: (events) => new RecordDecoder(events) },
};
