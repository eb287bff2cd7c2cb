import type { Overview, ServiceMap, Traffic } from '../../../api/types.js';
import { api } from '../client.js';
import { type Child, h, refill, setText } from '../dom.js';
import { lastPeriod, percent, rate, seconds } from '../format.js';
import type { View } from '../place.js';
import { poll } from '../poll.js';
import { serviceKey } from '../service-colors.js';
import { card, empty, loading, trouble } from '../widgets.js';
import { breakNotice } from './breaks.js';
import { serviceMap } from './map.js';

const HOW_TO_READ = 'Arrows give the rate, the share of errors and the p95 latency.';

function table(title: string, rows: [Child[], Traffic & { rate: number }][]): HTMLElement {
  const head = (name: string, className: string) => h('th', { scope: 'col', class: className }, name);
  const cell = (text: string, className = '') => h('td', { class: `number ${className}` }, text);
  const numbers = ['Rate', 'Errors', 'p50', 'p95'].map((name) =>
    head(name, name === 'p50' ? 'number roomy' : 'number'),
  );
  const lines = rows.map(([name, { rate: perSecond, requests, errors, p50, p95 }]) =>
    h(
      'tr',
      {},
      h('td', {}, ...name),
      cell(rate(perSecond)),
      cell(percent(errors / (requests || 1)), errors > 0 ? 'problem' : 'muted'),
      cell(seconds(p50), 'roomy'),
      cell(seconds(p95)),
    ),
  );
  return h(
    'table',
    { class: 'traffic', 'aria-label': title },
    h('thead', {}, h('tr', {}, head('Name', ''), ...numbers)),
    h('tbody', {}, ...lines),
  );
}

/** The steps that are still missing before services show up. */
function setUpHelp({ receiver }: Overview): HTMLElement {
  // A receiver on every interface is reached by the proxy's host name, and the page's own is the best guess.
  const address = (receiver?.listen ?? '127.0.0.1:4318').replace(/^(0\.0\.0\.0|\[::\])?(?=:\d+$)/, location.hostname);
  const step = (text: string, code: string) => h('li', {}, text, h('pre', {}, code));
  return h(
    'div',
    { class: 'set-up' },
    receiver
      ? empty('No service has sent spans lately', 'The receiver is on. The map appears with the first traces.')
      : empty(
          'The receiver is off',
          'Tracegate can take your services’ spans, and show each request through all of them.',
        ),
    h(
      'ol',
      {},
      !receiver && step('Turn the receiver on in the config, and reload it.', 'receiver: true'),
      step('Have the services record traces.', 'trace: { sampled: true }'),
      step('Point each service’s OpenTelemetry SDK at the receiver.', `OTEL_EXPORTER_OTLP_ENDPOINT=http://${address}`),
    ),
  );
}

export function servicesView(signal: AbortSignal): View {
  let chosen: string | undefined;
  let map: ServiceMap | undefined;

  const period = h('span', { class: 'muted' });
  const notice = h('div', { class: 'card' }, loading());
  const breaks = h('div', { class: 'stack slot' });
  const drawing = h('div', { class: 'map-frame' });
  const [services, calls] = [h('div'), h('div')];
  const scope = h('span', { class: 'muted' });
  const content = h(
    'div',
    { class: 'stack', hidden: true },
    card('Map', h('small', { class: 'roomy' }, HOW_TO_READ), drawing),
    h('div', { class: 'columns even' }, card('Services', null, services), card('Calls', scope, calls)),
  );

  function render(): void {
    if (!map) return;
    const edges = map.edges.filter(({ from, to }) => chosen === undefined || from === chosen || to === chosen);
    setText(period, `${lastPeriod(map.secs)}, from recorded traces`);
    setText(scope, chosen === undefined ? '' : `From and to ${chosen}`);
    refill(drawing, ...serviceMap(map, chosen));
    refill(
      services,
      table(
        'Services',
        map.services.map((service) => [[serviceKey(service.name)], service]),
      ),
    );
    refill(
      calls,
      table(
        'Calls',
        edges.map((edge) => [[serviceKey(edge.from), ' → ', serviceKey(edge.to)], edge]),
      ),
    );
  }

  async function load(): Promise<void> {
    const about = await api.about(signal);
    const loaded = about.receiver && (await api.services(signal));
    map = loaded?.services.some(({ proxy }) => !proxy) ? loaded : undefined;
    notice.hidden = map !== undefined;
    content.hidden = map === undefined;
    refill(breaks, ...(loaded?.breaks ?? []).map(breakNotice));
    render();
    // The receiver may have been turned on since the overview was last read.
    if (!map) refill(notice, setUpHelp(await api.overview(signal)));
  }
  void poll(signal, load, (error) => refill(notice, trouble(error)));

  const heading = h('div', { class: 'heading' }, h('h1', {}, 'Services'), period);
  return {
    element: h('div', { class: 'stack' }, heading, breaks, notice, content),
    update(params) {
      chosen = params.service;
      render();
    },
  };
}
