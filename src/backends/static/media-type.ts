import { lazy } from '../../system/lazy.js';

const mime = lazy<{ getType(name: string): string | null }>('mime');

const TEXT = /^(text\/|application\/(javascript|json))/;

/** The Content-Type of a file with this name. */
export function mediaType(name: string): string {
  // Without the slash, the library would take a whole name such as `html` for an extension.
  const type = mime().getType(`/${name}`) ?? 'application/octet-stream';
  return TEXT.test(type) ? `${type}; charset=utf-8` : type;
}
