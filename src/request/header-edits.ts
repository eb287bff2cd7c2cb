import type { HeaderEdits } from '../config/schema/stages.js';
import { foldedName, type HeaderList, removeHeader, trimOws } from '../http/headers.js';
import type { Exchange } from './exchange.js';
import { compileTemplates } from './template.js';

type Edit = (exchange: Exchange, headers: HeaderList) => void;

export function compileEdits({ remove, set, add }: HeaderEdits): Edit {
  // A header that is set is removed even when its value comes out empty, so a client's own can never stand in for it.
  const removed = new Set([...remove, ...set.map(([name]) => name)].map((name) => name.toLowerCase()));
  const added = compileTemplates([...set, ...add]);
  return (exchange, headers) => {
    for (const name of removed) removeHeader(headers, name);
    for (const [name, render] of added) {
      // HTTP/2 forbids white space around a value (RFC 9113 §8.2.1).
      const value = trimOws(render(exchange));
      if (value !== '') headers.push(name, value);
    }
  };
}

/** CGI-style backends read `X_Tenant` and `X.Tenant` as `X-Tenant`, so a client could pass its own value that way. */
export function compileRequestEdits(edits: HeaderEdits): Edit {
  const edit = compileEdits(edits);
  const taken = new Set([
    ...edits.remove.map((name) => name.toLowerCase()),
    ...edits.set.map(([name]) => foldedName(name)),
  ]);
  return (exchange, headers) => {
    for (let i = headers.length - 2; i >= 0; i -= 2) {
      if (taken.has(foldedName(headers[i] as string))) headers.splice(i, 2);
    }
    edit(exchange, headers);
  };
}
