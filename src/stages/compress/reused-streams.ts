import type { Transform } from 'node:stream';

export type Done = (error: Error | null, result: Buffer) => void;

/**
 * Compresses whole bodies with streams that are kept between them, since setting an encoder up takes several times as long
 * as a small page. `open` must give a stream that ends its output with each write, and `reset` readies it for the next.
 * As many are kept as have run at once, which `CompressionWork` bounds.
 */
export function withReusedStreams<Stream extends Transform>(
  open: () => Stream,
  reset?: (stream: Stream) => void,
): (body: Buffer, done: Done) => void {
  const idle: Stream[] = [];
  return (body, done) => {
    const stream = idle.pop() ?? open();
    const pieces: Buffer[] = [];
    const collect = (piece: Buffer): void => void pieces.push(piece);
    const fail = (error: Error): void => done(error, body);
    stream.on('data', collect).once('error', fail);
    stream.write(body, (error) => {
      if (error) return;
      // Output that stayed in the stream would become the beginning of the next body.
      while (stream.readableLength > 0) stream.read();
      stream.off('data', collect).off('error', fail);
      reset?.(stream);
      idle.push(stream);
      done(null, Buffer.concat(pieces));
    });
  };
}
