import type { Overview, TrafficByRoute } from '../../api/types.js';
import { type Child, h } from './dom.js';
import { count, percent, routeName, seconds } from './format.js';
import { listUrl } from './place.js';

export function routeTable({ window, store }: Overview): HTMLElement {
  const head = (name: string, className: string) => h('th', { scope: 'col', class: className }, name);
  const columns = h(
    'tr',
    {},
    head('Route', ''),
    head('Requests', 'number'),
    head('Errors', 'number'),
    head('p50', 'number roomy'),
    head('p95', 'number'),
    head('p99', 'number roomy'),
  );
  const rows = window.routes.map((traffic) => row(traffic, store));
  return h('table', { class: 'routes', 'aria-label': 'Routes' }, h('thead', {}, columns), h('tbody', {}, ...rows));
}

function row({ route, requests, errors, p50, p95, p99 }: TrafficByRoute['routes'][number], store: boolean) {
  // The page's address drops an empty filter, so no link can select the requests without a route.
  const link = (href: string, text: string): Child =>
    store && route ? h('a', { href, 'data-key': href }, text) : text;
  const errorRate = percent(errors / (requests || 1));
  return h(
    'tr',
    {},
    h('td', { class: 'mono', title: route }, link(listUrl({ route }), routeName(route))),
    h('td', { class: 'number' }, count(requests)),
    errors
      ? h('td', { class: 'number problem' }, link(listUrl({ route, errors: 'true' }), errorRate))
      : h('td', { class: 'number muted' }, errorRate),
    h('td', { class: 'number roomy' }, seconds(p50)),
    h('td', { class: 'number' }, seconds(p95)),
    h('td', { class: 'number roomy' }, seconds(p99)),
  );
}
