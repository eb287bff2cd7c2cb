/** The checks that need all routes together, from whichever files they came. */
import { MAX_PROBLEMS, type Path, shown, suggestion } from './problems.js';
import type { ListenerSettings } from './schema/listener.js';
import { matchKey } from './schema/match.js';
import type { RouteSettings } from './schema/route.js';
import type { PlacedRoute, Source } from './source.js';

function report(kind: 'problems' | 'warnings', { source, index }: PlacedRoute, message: string, at: Path = []): void {
  const found = source.resolution[kind];
  if (found.length < MAX_PROBLEMS) found.push({ path: ['routes', index, ...at], message });
}

/** How a message about `from` names another route. */
function reference({ source, index }: PlacedRoute, from: PlacedRoute): string {
  if (source === from.source) return `routes[${index}]`;
  const line = source.document?.locate({ path: ['routes', index], message: '' }).line;
  return `routes[${index}] of ${source.file === undefined ? 'the main config' : `${source.file}:${line}`}`;
}

export function checkListeners(listen: readonly ListenerSettings[], routes: PlacedRoute[], main: Source): void {
  const names = listen.map(({ name }) => name);
  for (const [index, name] of names.entries()) {
    if (name === undefined || names.indexOf(name) === index) continue;
    const message = `listen[${names.indexOf(name)}] has the same name`;
    main.resolution.problems.push({ path: ['listen', index, 'name'], message });
  }
  const known = names.filter((name) => name !== undefined);
  const advice =
    known.length > 0 ? `; expected one of ${known.map(shown).join(', ')}` : '; give one a "name" in "listen"';
  for (const placed of routes) {
    for (const name of placed.route.match?.listener ?? []) {
      if (known.includes(name)) continue;
      const hint = suggestion(name, known) || advice;
      report('problems', placed, `no listener is named ${shown(name)}${hint}`, ['match', 'listener']);
    }
  }
}

const shapeOf = ({ path }: RouteSettings): string => path.replace(/\/:[^/]+/g, '/:');

interface Node {
  children: Map<string, Node>;
  /** By method and conditions, the route that wins among those that end here. */
  winners: Map<string, PlacedRoute>;
}

const newNode = (): Node => ({ children: new Map(), winners: new Map() });
const segmentsOf = (route: RouteSettings): string[] => shapeOf(route).split('/').filter(Boolean);

/** An exact route takes only one length of path, and only with or without its final slash. */
function conditionsOf(route: RouteSettings): string {
  if (!route.match) return '';
  return matchKey(route.match) + (route.match.exact ? `${segmentsOf(route).length}${route.path.endsWith('/')}` : '');
}

/** The hosts and methods that a route takes, in pairs. */
function claimsOf({ host: hosts = [''], methods = ['*'] }: RouteSettings): [host: string, verb: string][] {
  return hosts.flatMap((host) => methods.map((verb): [string, string] => [host, verb]));
}

/** Of routes that are alike but for their priority, the first with the highest wins. */
function claim(winners: Map<string, PlacedRoute>, key: string, placed: PlacedRoute): void {
  if (placed.route.priority > (winners.get(key)?.route.priority ?? -Infinity)) winners.set(key, placed);
}

/** The routes of each host, by path. */
class PathTree {
  private readonly root = newNode();

  constructor(routes: readonly PlacedRoute[]) {
    for (const placed of routes) {
      for (const [host, verb] of claimsOf(placed.route)) {
        let node = this.root;
        for (const step of [host, ...segmentsOf(placed.route)]) {
          if (!node.children.has(step)) node.children.set(step, newNode());
          node = node.children.get(step) as Node;
        }
        claim(node.winners, `${verb} ${conditionsOf(placed.route)}`, placed);
      }
    }
  }

  /** The nodes whose path takes all that the route's path does. */
  above(host: string, route: RouteSettings): Node[] {
    let level = [this.root.children.get(host) ?? newNode()];
    const nodes = [...level];
    for (const segment of segmentsOf(route)) {
      level = level.flatMap(({ children }) => [...new Set([segment, ':'])].flatMap((step) => children.get(step) ?? []));
      nodes.push(...level);
    }
    return nodes;
  }
}

/** A route of higher priority that takes every request of this one for the host and method. */
function outrankedBy(route: RouteSettings, host: string, verb: string, tree: PathTree): PlacedRoute | undefined {
  const verbs = [verb, '*', ...(verb === 'HEAD' ? ['GET'] : [])];
  const keys = verbs.flatMap((method) => [`${method} `, `${method} ${conditionsOf(route)}`]);
  return tree
    .above(host, route)
    .flatMap(({ winners }) => keys.flatMap((key) => winners.get(key) ?? []))
    .find((other) => other.route.priority > route.priority);
}

const ACCESS_KEYS = ['allow', 'block', 'basicAuth', 'forwardAuth', 'jwt'] as const;

/** Whether a pattern has no `^` outside the start of a class, so that it can match below any path. */
const isUnanchored = (pattern: string | undefined): boolean => pattern !== undefined && !/(?<!\[)\^|\\A/.test(pattern);

/** Any client can choose its headers and path, so a route that wins by those should ask for no less than the route that it beats. */
function warnOfAvoidableGuard(placed: PlacedRoute, tree: PathTree): void {
  const { route } = placed;
  const guards = ACCESS_KEYS.filter((key) => route[key]);
  if (guards.length === 0) return;
  const takesAllBelow = !route.match?.exact && route.match?.path === undefined;
  const avoidsGuard = ({ route: other }: PlacedRoute): boolean => {
    const { match } = other;
    if (!match || other.priority <= route.priority || match.clients || match.listener || other.respond) return false;
    const byClient = match.headers.length + match.query.length + match.cookies.length > 0;
    const byPath = takesAllBelow && !match.exact && isUnanchored(match.path);
    return (byClient || byPath) && !ACCESS_KEYS.some((key) => other[key]);
  };
  const rival = (route.host ?? [''])
    .flatMap((host) => tree.above(host, route))
    .flatMap(({ winners }) => [...winners.values()])
    .find(avoidsGuard);
  if (!rival) return;
  const cause = `${reference(rival, placed)} has a higher priority and a match that any client can meet`;
  report('warnings', placed, `"${guards[0]}" can be avoided: ${cause}`);
}

/** A route that others hide completely is a mistake, and a dangerous one if it holds a guard. */
export function checkReachable(routes: readonly PlacedRoute[]): void {
  const winners = new Map<string, PlacedRoute>();
  const keyOf = (route: RouteSettings, host: string, verb: string): string =>
    `${verb} ${host} ${shapeOf(route)} ${conditionsOf(route)}`;
  for (const placed of routes) {
    for (const [host, verb] of claimsOf(placed.route)) claim(winners, keyOf(placed.route, host, verb), placed);
  }
  const lowest = routes.reduce((least, { route }) => Math.min(least, route.priority), Infinity);
  const preferred = routes.filter(({ route }) => route.priority > lowest);
  const tree = new PathTree(preferred);
  const ranked = preferred.length > 0;

  for (const placed of routes) {
    const { route } = placed;
    const { priority, match } = route;
    const hiders = claimsOf(route).map(([host, verb]) => {
      const winner = winners.get(keyOf(route, host, verb));
      if (winner !== placed) return winner;
      return ranked ? outrankedBy(route, host, verb, tree) : undefined;
    });
    const [first] = hiders;
    if (first && !hiders.includes(undefined)) {
      const reason =
        first.route.priority > priority
          ? 'has a higher priority and takes the same requests'
          : `has the same host, path${match ? ', methods and match' : ' and methods'}`;
      report('problems', placed, `never matches: ${reference(first, placed)} ${reason}`);
    } else if (ranked) warnOfAvoidableGuard(placed, tree);
  }
}
