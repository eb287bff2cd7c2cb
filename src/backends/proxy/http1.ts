import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import type { buildConnector, Dispatcher } from 'undici';
import { readPastFailedWrites } from '../../internals/failed-writes.js';
import { readInto, UndiciSocketAdapter } from '../../internals/undici-socket.js';
import { ProxyError } from '../../request/errors.js';
import { ignore } from '../../system/errors.js';
import type { Dialer } from '../dial.js';
import type { Receiver, Transfer, Transport, TransportSettings, UpstreamRequest } from '../transport.js';
import { undici } from '../undici.js';
import { Http1Call, type UpstreamConnection } from './http1-call.js';

/**
 * undici wants an origin, though only the dialer knows where to go. It reads these two for every request, and the getters
 * of a URL would build them anew each time.
 */
const ORIGIN = Object.defineProperties(new URL('http://upstream'), {
  origin: { value: 'http://upstream' },
  protocol: { value: 'http:' },
});

/** One HTTP/1.1 connection to an upstream, which carries one call at a time through an undici client. */
class Http1UpstreamConnection implements UpstreamConnection {
  dialError: ProxyError | undefined = undefined;
  socketError: Error | undefined = undefined;
  address = '';
  strayLength = 0;
  signedIn = false;
  private call: Http1Call | undefined = undefined;
  private socket: Socket | undefined = undefined;
  private adapter: UndiciSocketAdapter | undefined = undefined;
  private requests = 0;
  private tolerant = false;
  private stopDialing: () => void = ignore;
  private readonly client: Dispatcher;

  constructor(
    private readonly pool: Http1Pool,
    private readonly dialer: Dialer,
    private readonly settings: TransportSettings,
  ) {
    const { maxHeaderSize } = settings;
    const keepAlive = settings.keepAlive || 1;
    // The relay enforces the deadlines, because undici's timers tick only twice a second.
    this.client = new (undici().Client)(ORIGIN, {
      connect: (_, done) => this.connect(done),
      // undici's client never gets two requests at once, but with `pipelining: 1` it would wait a turn after each
      // response.
      pipelining: 2,
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeout: keepAlive,
      keepAliveMaxTimeout: keepAlive,
      keepAliveTimeoutThreshold: 500,
      maxHeaderSize,
    });
  }

  get unreadBytes(): number {
    return this.adapter?.unreadBytes ?? 0;
  }

  get abandoned(): boolean {
    return this.adapter?.abandoned ?? false;
  }

  send(request: UpstreamRequest, receiver: Receiver): Transfer {
    const { method, target, headers, body, length } = request;
    const streamed = body instanceof Readable;
    if (streamed && length !== undefined) headers.push('content-length', String(length));
    const call = new Http1Call(this, receiver, request);
    this.call = call;
    // A server name saves undici from working one out of Host, and `blocking` from looking for a next request to send.
    const options = {
      method,
      path: target,
      headers,
      body,
      servername: 'upstream',
      blocking: false,
      reset: this.closesAfter(request),
    };
    // undici waits a turn before it writes on a used connection, in case the backend has sent or closed meanwhile.
    this.adapter?.writer.gatherUntilNextTurn();
    this.client.dispatch(options, call);
    return call;
  }

  begin(hasBody: boolean): boolean {
    if (hasBody && !this.tolerant && this.socket) {
      readPastFailedWrites(this.socket);
      this.tolerant = true;
    }
    return this.requests++ > 0;
  }

  resend(request: UpstreamRequest, receiver: Receiver): Transfer {
    this.pool.reusesAfterHead = false;
    return this.pool.send({ ...request, fresh: true }, receiver);
  }

  release(): void {
    this.call = undefined;
    // A private connection must serve whatever its client asks next, and can mislead nobody else.
    if (this.settings.isPrivate) this.strayLength = 0;
    this.pool.takeBack(this);
  }

  destroy(): void {
    this.stopDialing();
    this.client.destroy(ignore);
  }

  /** Undefined leaves it to undici, which closes after HEAD and after a body that the method does not expect. */
  private closesAfter({ method, body }: UpstreamRequest): boolean | undefined {
    if (this.settings.keepAlive === 0) return true;
    return this.settings.isPrivate || (method === 'HEAD' && !body) ? false : undefined;
  }

  private connect(done: buildConnector.Callback): void {
    this.adapter = undefined;
    const dialed = (result: Socket | ProxyError): void => {
      if (result instanceof ProxyError) {
        this.dialError = result;
        return done(new Error(result.code), null);
      }
      this.adopt(result);
      done(null, this.adapter as unknown as Socket);
    };
    this.stopDialing = this.dialer.dial(
      'http/1.1',
      dialed,
      readInto(() => this.adapter),
    );
  }

  private adopt(socket: Socket): void {
    this.socket = socket;
    this.address = socket.remoteAddress ?? '';
    this.requests = this.strayLength = 0;
    this.tolerant = false;
    socket.on('close', () => this.call || this.pool.forget(this));
    this.socketError = undefined;
    socket.on('error', (error) => {
      this.socketError = error;
    });
    this.adapter = new UndiciSocketAdapter(socket, () => this.call);
  }
}

/**
 * The HTTP/1.1 connections to one upstream. undici's own Pool cannot say whether a connection was reused, give a fresh one
 * for a retry, or retire those to an old address, and it searches all of them for every request.
 */
export class Http1Pool implements Transport {
  /** False once the backend is suspected of sending bodies in answer to HEAD. */
  reusesAfterHead = true;
  /** A stack of idle connections. The one used last is on top, so that those not needed time out and close. */
  private idle: Http1UpstreamConnection[] = [];
  /** Those whose last answer was to HEAD and announced a body. A faulty backend may yet send it, so they carry only HEAD. */
  private idleAfterHead: Http1UpstreamConnection[] = [];
  private keep: (address: string) => boolean = () => true;

  constructor(
    private readonly dialer: Dialer,
    private readonly settings: TransportSettings,
  ) {}

  send(request: UpstreamRequest, receiver: Receiver): Transfer {
    const isHead = request.method === 'HEAD' && !request.body;
    const idle = isHead && this.idleAfterHead.length > 0 ? this.idleAfterHead : this.idle;
    const connection =
      (request.fresh ? undefined : idle.pop()) ?? new Http1UpstreamConnection(this, this.dialer, this.settings);
    return connection.send(request, receiver);
  }

  retire(keep: (address: string) => boolean): void {
    this.keep = keep;
    for (const connection of [...this.idle.splice(0), ...this.idleAfterHead.splice(0)]) this.takeBack(connection);
  }

  takeBack(connection: Http1UpstreamConnection): void {
    const { keepAlive, isPrivate } = this.settings;
    const isSafe = (isPrivate || !connection.signedIn) && (this.reusesAfterHead || connection.strayLength === 0);
    if (keepAlive > 0 && isSafe && this.keep(connection.address)) this.listFor(connection).push(connection);
    else setImmediate(() => connection.destroy());
  }

  forget(connection: Http1UpstreamConnection): void {
    const idle = this.listFor(connection);
    const index = idle.indexOf(connection);
    if (index >= 0) idle.splice(index, 1);
    connection.destroy();
  }

  private listFor(connection: Http1UpstreamConnection): Http1UpstreamConnection[] {
    return connection.strayLength === 0 ? this.idle : this.idleAfterHead;
  }
}
