import type { Transform } from 'node:stream';
import zlib from 'node:zlib';
import type { Encoding } from '../../config/schema/compress.js';
import { type Done, withReusedStreams } from './reused-streams.js';

/** A window of 256 KiB costs text a few percent of size, and saves megabytes for each response under way. */
const WINDOW_BITS = 18;
const KIB = 1024;
/** Each output buffer that fills up costs another trip to the thread pool. */
const OUTPUT_BYTES = 64 * KIB;
/** Up to these, Brotli takes the event loop less time than it would to hand the body to another thread. */
const AT_ONCE = { bytes: 4 * KIB, level: 4 };

/** The part of node:zlib that Node 22.15 added, and that the types of Node 20 lack. */
interface Zstd {
  createZstdCompress(options: zlib.BrotliOptions): Transform;
  constants: Record<'ZSTD_c_compressionLevel' | 'ZSTD_c_windowLog' | 'ZSTD_e_flush' | 'ZSTD_e_end', number>;
}

/** One encoding at one level. It works on Node's thread pool. */
export interface Encoder {
  readonly encoding: Encoding;
  /** Tells this encoder's output from that of another level. */
  readonly id: string;
  /** About how much memory a stream takes while it is open. */
  readonly streamBytes: number;
  /** A stream that gives out each piece as soon as it has been written. */
  stream(): Transform;
  whole(body: Buffer, done: Done): void;
}

type Methods = Pick<Encoder, 'streamBytes' | 'stream' | 'whole'>;

const ENCODERS: Record<Encoding, (level: number) => Methods> = {
  gzip: (level) => ({
    streamBytes: 288 * KIB,
    stream: () => zlib.createGzip({ level, flush: zlib.constants.Z_SYNC_FLUSH }),
    whole: withReusedStreams(
      () => zlib.createGzip({ level, flush: zlib.constants.Z_FINISH, chunkSize: OUTPUT_BYTES }) as zlib.Deflate,
      (stream) => stream.reset(),
    ),
  }),
  br(level) {
    const { BROTLI_PARAM_QUALITY, BROTLI_PARAM_LGWIN, BROTLI_OPERATION_FLUSH } = zlib.constants;
    const params = { [BROTLI_PARAM_QUALITY]: level, [BROTLI_PARAM_LGWIN]: WINDOW_BITS };
    return {
      streamBytes: 1024 * KIB * 2 ** Math.max(0, level - 4),
      stream: () => zlib.createBrotliCompress({ params, flush: BROTLI_OPERATION_FLUSH }),
      // A Brotli encoder cannot be used twice.
      whole(body, done) {
        const options = { params, chunkSize: Math.min(Math.max(body.length >> 1, KIB), OUTPUT_BYTES) };
        if (body.length > AT_ONCE.bytes || level > AT_ONCE.level) zlib.brotliCompress(body, options, done);
        else process.nextTick(done, null, zlib.brotliCompressSync(body, options));
      },
    };
  },
  zstd(level) {
    const zstd = zlib as unknown as Zstd;
    const { ZSTD_c_compressionLevel, ZSTD_c_windowLog, ZSTD_e_flush, ZSTD_e_end } = zstd.constants;
    const params = { [ZSTD_c_compressionLevel]: level, [ZSTD_c_windowLog]: WINDOW_BITS };
    return {
      streamBytes: (level > 3 ? 4096 : 1536) * KIB,
      stream: () => zstd.createZstdCompress({ params, flush: ZSTD_e_flush }),
      // After the end of a frame, zstd begins the next by itself.
      whole: withReusedStreams(() => zstd.createZstdCompress({ params, flush: ZSTD_e_end, chunkSize: OUTPUT_BYTES })),
    };
  },
};

/** All routes share one encoder for each encoding and level, and so its idle streams. */
const encoders = new Map<string, Encoder>();

export function encoderFor(encoding: Encoding, level: number): Encoder {
  const id = `${encoding} ${level}`;
  const encoder = encoders.get(id) ?? { encoding, id, ...ENCODERS[encoding](level) };
  encoders.set(id, encoder);
  return encoder;
}
