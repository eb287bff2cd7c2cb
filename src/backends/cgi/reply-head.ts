/** The head of an application's reply: a CGI response (RFC 3875 §6), or one that starts with an HTTP status line. */
import { findHeader, type HeaderList, removeHeader, TOKEN, trimOws } from '../../http/headers.js';
import type { ResponseHead } from '../../http/messages.js';
import { ProxyError } from '../../request/errors.js';
import { garbled } from './framing.js';

const STATUS = /^([2-5]\d\d)(?: (.*))?$/s;
const CONTROL = /[\x00-\x08\x0a-\x1f\x7f]/;

function parseHead(text: string): ResponseHead | ProxyError {
  const lines = text === '' ? [] : text.split(/\r?\n/);
  if (lines.some((line) => CONTROL.test(line))) return garbled('a control character in the headers');
  const statusLine = /^HTTP\/\d(?:\.\d)? (.*)$/s.exec(lines[0] ?? '')?.[1];
  const headers: HeaderList = [];
  for (const line of statusLine === undefined ? lines : lines.slice(1)) {
    const colon = line.indexOf(':');
    if (colon < 0 || !TOKEN.test(line.slice(0, colon))) return garbled('a malformed header line');
    headers.push(line.slice(0, colon), trimOws(line.slice(colon + 1)));
  }
  const stated = statusLine ?? findHeader(headers, 'status') ?? (findHeader(headers, 'location') ? '302' : '200');
  removeHeader(headers, 'status');
  const [, status, reason] = STATUS.exec(stated) ?? [];
  if (!status) return garbled('an invalid status');
  // The end of the application's output ends the body, so CGI has no transfer codings (§6.3.4).
  if (findHeader(headers, 'transfer-encoding') !== undefined) return garbled('a Transfer-Encoding header');
  const length = findHeader(headers, 'content-length');
  if (length !== undefined) {
    const agree = headers.every(
      (name, i) => i % 2 === 1 || !/^content-length$/i.test(name) || headers[i + 1] === length,
    );
    if (!agree || !/^\d{1,15}$/.test(length)) return garbled('an invalid Content-Length');
    removeHeader(headers, 'content-length');
    headers.push('Content-Length', length);
  }
  return { status: Number(status), reason, headers };
}

/** Gathers a reply's head from the pieces in which it arrives. */
export class HeadReader {
  private text = '';

  constructor(private readonly maxBytes: number) {}

  /** Undefined until the head is whole. `rest` is the start of the body. */
  read(chunk: Buffer): { head: ResponseHead; rest: Buffer } | ProxyError | undefined {
    const before = this.text.length;
    this.text += chunk.toString('latin1', 0, this.maxBytes + 1 - before);
    const blankLine = /(?:^|\r?\n)\r?\n/g;
    blankLine.lastIndex = Math.max(0, before - 3);
    const end = blankLine.exec(this.text);
    if (!end) return this.text.length > this.maxBytes ? new ProxyError('http_response_header_section_size') : undefined;
    const head = parseHead(this.text.slice(0, end.index));
    return head instanceof ProxyError ? head : { head, rest: chunk.subarray(blankLine.lastIndex - before) };
  }
}
