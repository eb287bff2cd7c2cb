/**
 * The fields of an HTTP/2 message as they came. Node's object of them drops or joins repeated ones, so they could not be
 * forwarded from it. The list comes as a last argument, which Node's types and its documentation of "trailers" leave out.
 */
import type {
  ClientHttp2Stream,
  Http2Stream,
  IncomingHttpHeaders,
  ServerHttp2Session,
  ServerHttp2Stream,
} from 'node:http2';

export function onRawStream(
  session: ServerHttp2Session,
  listener: (stream: ServerHttp2Stream, headers: IncomingHttpHeaders, raw: string[]) => void,
): void {
  session.on('stream', (stream, headers, _flags, raw: string[] = []) => listener(stream, headers, raw));
}

/** The event "headers" is for an informational response, and "response" for the final one. */
export function onRawHead(
  stream: ClientHttp2Stream,
  event: 'headers' | 'response',
  listener: (status: number, raw: string[], flags: number) => void,
): void {
  stream.on(event, (fields: { ':status'?: number }, flags: number, raw: string[] = []) =>
    listener(Number(fields[':status']), raw, flags),
  );
}

export function onRawTrailers(stream: Http2Stream, listener: (raw: string[]) => void): void {
  stream.on('trailers', (_fields, _flags, raw: string[] = []) => listener(raw));
}
