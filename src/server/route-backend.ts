import type * as AccelRedirect from '../backends/accel-redirect/index.js';
import type * as Buffering from '../backends/buffer/index.js';
import type * as Fastcgi from '../backends/fastcgi/index.js';
import { proxy } from '../backends/proxy/index.js';
import { respond } from '../backends/respond.js';
import type * as Scgi from '../backends/scgi/index.js';
import type * as Static from '../backends/static/index.js';
import type * as TryFiles from '../backends/static/try-files.js';
import type * as Uwsgi from '../backends/uwsgi/index.js';
import type { RespondSettings } from '../config/schema/backends.js';
import type { Routed, Settings } from '../config/settings.js';
import { perObject } from '../memory/per-object.js';
import type { Backend } from '../request/backend.js';
import type { Services } from '../services/index.js';
import type * as Cache from '../stages/cache/index.js';
import { lazy } from '../system/lazy.js';

const accelRedirectModule = lazy<typeof AccelRedirect>('../backends/accel-redirect/index.js', import.meta.url);
const fastcgiModule = lazy<typeof Fastcgi>('../backends/fastcgi/index.js', import.meta.url);
const uwsgiModule = lazy<typeof Uwsgi>('../backends/uwsgi/index.js', import.meta.url);
const cacheModule = lazy<typeof Cache>('../stages/cache/index.js', import.meta.url);
const bufferingModule = lazy<typeof Buffering>('../backends/buffer/index.js', import.meta.url);
const scgiModule = lazy<typeof Scgi>('../backends/scgi/index.js', import.meta.url);
const staticModule = lazy<typeof Static>('../backends/static/index.js', import.meta.url);
const tryFilesModule = lazy<typeof TryFiles>('../backends/static/try-files.js', import.meta.url);

const cachedRoutes = perObject(({ routes }: Settings) => routes.filter((route) => route.cache));

function origin(route: Routed, name: string, config: Settings, services: Services): Backend {
  if (route.proxy) return proxy(route.proxy, config.limits.headerSize, services);
  if (route.fastcgi) return fastcgiModule().fastcgi(route.fastcgi, { route, name, config, services });
  if (route.uwsgi) return uwsgiModule().uwsgi(route.uwsgi, { route, name, config, services });
  if (route.scgi) return scgiModule().scgi(route.scgi, { route, name, config, services });
  if (route.static) return staticModule().staticFiles(route.static, name, services);
  return respond(route.respond as RespondSettings, route.responseHeaders);
}

/** A route's backend, inside the layers that may answer in its place or stand between it and the client. */
export function backendFor(route: Routed, name: string, config: Settings, services: Cache.CacheServices) {
  let backend = origin(route, name, config, services);
  /** The layers' names, from the outside in. */
  const layers: string[] = [];
  const add = (layer: string, outer: Backend): void => {
    if (outer !== backend) layers.unshift(layer);
    backend = outer;
  };
  // Files and fixed answers have no worker that a slow client could occupy.
  if (route.buffer && !route.static && !route.respond)
    add('buffer', bufferingModule().buffered(backend, route.buffer, route.proxy, name, services));
  if (cachedRoutes(config).length > 0)
    add(route.cache ? 'cache' : 'cache invalidation', cacheModule().withCache(backend, route, name, config, services));
  if ((route.proxy ?? route.fastcgi ?? route.uwsgi ?? route.scgi)?.accelRedirect)
    add('accelRedirect', accelRedirectModule().accelRedirect(backend, name, services));
  if (route.tryFiles) add('tryFiles', tryFilesModule().tryFiles(backend, route.tryFiles, name, services));
  return { backend, layers };
}
