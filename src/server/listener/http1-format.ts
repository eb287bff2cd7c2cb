/** HTTP/1 responses as bytes (RFC 9112). Each character is checked as it is copied. */
import { type HeaderList, TOKEN } from '../../common/headers.js';

const [CR, LF, COLON, SPACE] = [0x0d, 0x0a, 0x3a, 0x20];

/** A table by character code. */
const allowing = (pattern: RegExp): Uint8Array =>
  Uint8Array.from({ length: 256 }, (_, code) => Number(pattern.test(String.fromCharCode(code))));

export const FIELD_TEXT = /^[\t\x20-\x7e\x80-\xff]+$/;

const IN_NAME = allowing(TOKEN);
const IN_TEXT = allowing(FIELD_TEXT);

/** Returns where the text ends. */
function put(out: Buffer, start: number, text: string, allowed: Uint8Array): number {
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code > 0xff || allowed[code] === 0) throw new Error('a header holds a character that HTTP/1 cannot carry');
    out[start + i] = code;
  }
  return start + text.length;
}

function putPair(out: Buffer, start: number, first: number, second: number): number {
  out[start] = first;
  out[start + 1] = second;
  return start + 2;
}

/** A line, the field lines, an empty line and then `content`: a response's head, or its last chunk with the trailers. */
export function section(firstLine: string, fields: HeaderList, content?: Buffer): Buffer {
  let size = firstLine.length + 4 + (content?.length ?? 0);
  for (const text of fields) size += text.length + 2;
  const out = Buffer.allocUnsafe(size);
  let at = putPair(out, put(out, 0, firstLine, IN_TEXT), CR, LF);
  for (let i = 0; i < fields.length; i += 2) {
    if (fields[i] === '') throw new Error('a header has no name');
    at = putPair(out, put(out, at, fields[i] as string, IN_NAME), COLON, SPACE);
    at = putPair(out, put(out, at, fields[i + 1] as string, IN_TEXT), CR, LF);
  }
  at = putPair(out, at, CR, LF);
  if (content) out.set(content, at);
  return out;
}
