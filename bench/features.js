// npm run bench:features [-- WORDS --rounds N --seconds N]: what each feature adds to a request, on traffic as browsers send it.
import { browse, pageOrigin, ROUTE_PATHS } from './lib/browser-load.js';
import { chosen, compareInTurns, printCpu, stopAll } from './lib/compare.js';
import { tracegate } from './lib/contenders.js';
import { features } from './lib/features.js';
import { prepare } from './lib/machine.js';

prepare('nginx', 'h2load');
const origin = await pageOrigin();
const routes = ROUTE_PATHS.map((path) => ({ path, proxy: origin.url }));
const proxies = { None: await tracegate(origin, { routes }) };
const all = await features(origin);
for (const [name, { top, stages, headers }] of Object.entries(all)) {
  if (chosen(name))
    proxies[name] = Object.assign(await tracegate(origin, { ...top, defaults: stages, routes }), { headers });
}
// h2load sends one token throughout. Each route here has checks of its own, so what the last one accepted does not count.
const FIRST_SIGHT = 'JWT, a token that is new';
if (chosen(FIRST_SIGHT)) {
  const { stages, headers } = all['JWT, RS256'];
  const distinct = routes.map((route, index) => ({
    ...route,
    jwt: { ...stages.jwt, clockTolerance: `${index + 1}s` },
  }));
  proxies[FIRST_SIGHT] = Object.assign(await tracegate(origin, { routes: distinct }), { headers });
}
printCpu(
  'Feature',
  await compareInTurns(proxies, (proxy, seconds) => browse(proxy, seconds, { headers: proxy.headers })),
);
await stopAll({ ...proxies, origin });
