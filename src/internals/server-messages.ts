/** The two objects that Node's server makes for each request, cut down to what a proxy needs of them. */
import { IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import type { RequestHead } from '../http/messages.js';
import { ignore } from '../system/errors.js';

/** How Node drops an unread body once it has the response. Its types leave that out. */
const { _dump: dump } = IncomingMessage.prototype as IncomingMessage & { _dump(): void };

/** The body of a request that may become a tunnel is held whole, so an offer with a larger one is declined. */
const MAX_UPGRADE_BODY_BYTES = 64 * 1024;

/** Nothing is written through it. It tells whether the client keeps the connection, and takes word of the response's end. */
export class StubServerResponse<Incoming extends IncomingMessage = IncomingMessage> extends ServerResponse<Incoming> {
  override assignSocket(): void {}
  override detachSocket(): void {}
}

/** The request object that Node's HTTP/1 server makes for the proxy in the place of its own. */
export class IncomingRequest extends IncomingMessage {
  hasBody = false;
  /** There is none for an upgrade or for what the parser refused. */
  private stub: StubServerResponse | undefined = undefined;
  /** The body of a request that leaves HTTP. Node gives it to this message from version 26 on, and before that to nobody. */
  upgradeBody: Readable | undefined = undefined;
  private upgradeBodyOwed = 0;
  private leavesHttp: boolean | undefined = undefined;
  declare private offered: boolean;

  /** Node leaves HTTP for any Upgrade offer. This keeps those that no route takes, such as Java's `h2c`, on the ordinary path. */
  get upgrade(): boolean {
    if (!this.offered || this.method === 'CONNECT') return this.offered;
    // Node asks more than once, and a reload in between must not change the answer.
    this.leavesHttp ??= this.isWebSocket || this.prepareTunnel();
    return this.leavesHttp;
  }

  set upgrade(offered: boolean) {
    this.offered = offered;
  }

  get declinedUpgrade(): boolean {
    return this.leavesHttp === false;
  }

  get isWebSocket(): boolean {
    const { method, httpVersion, headers } = this;
    const isOffered = headers.upgrade?.toLowerCase() === 'websocket';
    return isOffered && method === 'GET' && httpVersion === '1.1' && !this.announcesBody();
  }

  /** Takes what belongs to `upgradeBody` from bytes that followed the head, and returns the rest. */
  takeUpgradeBody(bytes: Buffer): Buffer {
    const part = bytes.subarray(0, this.upgradeBodyOwed);
    if (part.length === 0) return bytes;
    this.upgradeBodyOwed -= part.length;
    this.upgradeBody?.push(part);
    if (this.upgradeBodyOwed === 0) this.upgradeBody?.push(null);
    return bytes.subarray(part.length);
  }

  /** Whether the client means to send more requests on the connection. */
  get persists(): boolean {
    return this.stub?.shouldKeepAlive ?? false;
  }

  head(): RequestHead {
    const { method = '', url: target = '', httpVersion, headers, rawHeaders: lines } = this;
    // Node builds the text for each request. A constant is quicker to compare, and is not stored with the record.
    const version = httpVersion === '1.1' ? '1.1' : httpVersion;
    return { method, target, version, authority: headers.host ?? '', headers, lines };
  }

  answerTo(stub: StubServerResponse): void {
    this.stub = stub;
    this.hasBody = this.announcesBody();
  }

  /** Has Node let go of it. The status is for a program that embeds the proxy and instruments Node's servers. */
  answered(status: number): void {
    if (!this.stub) return;
    this.stub.statusCode = status;
    this.stub.emit('finish');
    this.stub = undefined;
  }

  /** Tells a program that instruments Node's servers that there will be no whole response, and frees the head. */
  brokenOff(): void {
    this.stub?.emit('close');
    // Node holds the message until its socket's "close", which comes only after all other sockets have been read.
    this.url = '';
    this.headers = {};
    this.rawHeaders = [];
  }

  // A stream takes several ticks to end and close. Without a body nobody reads this one, so the next three skip that.

  override push(chunk: Buffer | null): boolean {
    if (this.hasBody) return super.push(chunk);
    return chunk !== null && this.takeUpgradeBody(chunk).length === 0;
  }

  _dump(): void {
    if (this.hasBody) dump.call(this);
  }

  // @ts-expect-error Node's types have it as a field, though it is an accessor.
  override get readableEnded(): boolean {
    return !this.hasBody || Reflect.get(IncomingMessage.prototype, 'readableEnded', this);
  }

  /** Whether any route tunnels a protocol of this Upgrade header. */
  protected isTunnelled(_offer: string): boolean {
    return false;
  }

  private prepareTunnel(): boolean {
    const { headers } = this;
    const length = Number(headers['content-length'] ?? 0);
    const isSmall = length <= MAX_UPGRADE_BODY_BYTES && headers['transfer-encoding'] === undefined;
    if (this.httpVersion !== '1.1' || !isSmall || !this.isTunnelled(headers.upgrade ?? '')) return false;
    this.upgradeBodyOwed = length;
    if (length > 0) this.upgradeBody = new Readable({ read: ignore });
    return true;
  }

  private announcesBody(): boolean {
    const { headers } = this;
    return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
  }
}
