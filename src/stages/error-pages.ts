import { STATUS_CODES } from 'node:http';
import { compileBody } from '../backends/body-template.js';
import { mediaType } from '../backends/static/media-type.js';
import type { ErrorPageSettings } from '../config/schema/error-pages.js';
import type { HeaderEdits } from '../config/schema/stages.js';
import { prefersHtml, weightsOf } from '../http/accept.js';
import { headerPairs } from '../http/headers.js';
import type { Annotation } from '../request/annotation.js';
import type { ProxyError } from '../request/errors.js';
import type { Exchange } from '../request/exchange.js';
import type { Stage } from '../request/stage.js';

/** These describe the body that the page replaces, or how long that may be kept. Content-Range belongs to a 416. */
const ABOUT_OLD_BODY =
  /^(content-(?!range$)|((cdn-)?cache-control|surrogate-control|expires|age|etag|last-modified|accept-ranges|trailer|(repr-)?digest)$)/i;

/** The pipeline adds the trace's Server-Timing entry to every response anew. */
const isKept = ([name, value]: [string, string]): boolean =>
  !ABOUT_OLD_BODY.test(name) && !(name === 'server-timing' && value.startsWith('traceparent;'));

function compilePage(page: ErrorPageSettings, responseHeaders: HeaderEdits | undefined) {
  const contentType = mediaType(page.name);
  return {
    ...page,
    contentType,
    type: contentType.split(';')[0] as string,
    // `responseHeaders` can change the type only of a response that is not one of the proxy's errors.
    forProxy: compileBody(page.content, undefined),
    forBackend: compileBody(page.content, responseHeaders),
  };
}

type Page = ReturnType<typeof compilePage>;

/** The first page whose type the client names, or else the first that it takes. Only those who name HTML get HTML. */
function choose(pages: readonly Page[], exchange: Exchange): Page | undefined {
  if (exchange.header('content-type')?.startsWith('application/grpc')) return undefined;
  const weights = weightsOf(exchange.header('accept') || '*/*');
  const named = ({ type }: Page): boolean =>
    type === 'text/html' ? prefersHtml(weights) : (weights.get(type) ?? 0) > 0;
  const taken = ({ type }: Page): boolean =>
    type !== 'text/html' &&
    (weights.get(type) ?? weights.get(type.replace(/\/.*/, '/*')) ?? weights.get('*/*') ?? 0) > 0;
  return pages.find(named) ?? pages.find(taken);
}

/** Says which page a request got, and gives that page its variables. */
class ShownPage implements Annotation {
  logFields: Record<string, string> = {};
  spanAttributes: Record<string, string> = {};
  error: ProxyError | undefined = undefined;
  private status = 0;

  static note(exchange: Exchange, name: string, status: number): void {
    const shown = exchange.annotation(ShownPage) ?? new ShownPage();
    if (shown.status === 0) exchange.annotate(shown);
    shown.logFields.error_page = shown.spanAttributes['tracegate.error_page'] = name;
    shown.status = status;
    shown.error = exchange.error;
  }

  variable(name: string): string | undefined {
    if (name === 'error.status') return String(this.status);
    if (name === 'error.reason') return STATUS_CODES[this.status];
    if (name === 'error.code') return this.error?.code;
    return name === 'error.message' ? this.error?.words : undefined;
  }
}

/** Puts the operator's pages in the place of error responses. The status stays. */
export function errorPages(settings: readonly ErrorPageSettings[], responseHeaders: HeaderEdits | undefined): Stage {
  const pages = settings.map((page) => compilePage(page, responseHeaders));
  return {
    name: 'errorPages',
    response({ head }, { exchange }) {
      const { status } = head;
      if (status < 400) return undefined;
      const { error } = exchange;
      const fitting = pages.filter(
        ({ statuses, fromBackend }) =>
          (error || fromBackend) && statuses.some((start) => `${status}`.startsWith(start)),
      );
      if (fitting.length === 0) return undefined;
      const page = choose(fitting, exchange);
      // A cache may keep a backend's 404, and the page too if `responseHeaders` lets it, but each is for some clients only.
      if (!error) head.headers.push('vary', 'Accept');
      if (!page) return undefined;
      ShownPage.note(exchange, page.name, status);
      const headers = headerPairs(head.headers).filter(isKept).flat();
      headers.push('content-type', page.contentType, 'cache-control', 'no-store');
      const text = (error ? page.forProxy : page.forBackend)(exchange, headers);
      return { status, headers, body: Buffer.from(text, 'latin1') };
    },
  };
}

/** Applies `pages` a second time, after the response hooks of users' stages, so that a hook's failure gets a page too. */
export function laterErrorPages(pages: Stage): Stage {
  return {
    name: pages.name,
    response(response, context) {
      const { exchange } = context;
      const isNew = exchange.error && exchange.annotation(ShownPage)?.error !== exchange.error;
      return isNew ? pages.response?.(response, context) : undefined;
    },
  };
}
