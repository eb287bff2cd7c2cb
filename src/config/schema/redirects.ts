/** The keys about redirects that every backend which runs an application has. */
import { defaulted } from '../field.js';
import { flag } from '../values.js';

export const accelRedirect = defaulted(
  flag,
  false,
  'Follow `X-Accel-Redirect` to another route, which answers instead.',
);

export const rewriteRedirects = defaulted(
  flag,
  false,
  "Map `Location`, `Refresh` and cookies back to the client's URLs.",
);
