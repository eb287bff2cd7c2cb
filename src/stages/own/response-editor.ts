import { removeHeader } from '../../http/headers.js';
import { hasContent, type ResponseHead } from '../../http/messages.js';
import type { ResponseResult } from '../../request/stage.js';
import type { StageCall } from './call.js';
import { typeOf } from './errors.js';
import { filterOf, isFilter } from './filter.js';
import { EditedHeaders } from './headers.js';
import { isResponse, replyOf } from './reply.js';
import type { StageResponseHead } from './types.js';

/** Shows a response's head to a `response` hook, and acts on what the hook changes and returns. */
export class ResponseEditor {
  readonly shown: StageResponseHead;
  private readonly headers: EditedHeaders;

  constructor(
    private readonly head: ResponseHead,
    private readonly call: StageCall,
  ) {
    this.headers = new EditedHeaders(head.headers);
    const shown = { status: head.status, headers: this.headers.headers };
    this.shown = Object.defineProperty(shown, 'headers', { writable: false });
  }

  apply(returned: unknown): ResponseResult | Promise<ResponseResult> {
    const { head, headers, call } = this;
    if (isResponse(returned)) return replyOf(returned, call);
    if (returned !== undefined && returned !== null && !isFilter(returned))
      throw new TypeError(`expected it to return a Response, a TransformStream or nothing, got ${typeOf(returned)}`);
    const { status } = this.shown;
    if (status !== head.status && !(Number.isInteger(status) && status >= 200 && status <= 599))
      throw new TypeError('expected head.status to be a whole number from 200 to 599');
    headers.writeTo(head.headers, 'response');
    if (hasContent('GET', status) !== hasContent('GET', head.status)) {
      // The old framing does not fit the new status, so an empty response takes this one's place.
      for (const name of ['content-length', 'content-encoding']) removeHeader(head.headers, name);
      return { status, headers: head.headers };
    }
    if (status !== head.status) Object.assign(head, { status, reason: undefined });
    return isFilter(returned) ? filterOf(returned, head, headers.edited, call) : undefined;
  }
}
