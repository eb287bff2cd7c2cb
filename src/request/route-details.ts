/** What the record of a request needs of its route. */
export interface RouteDetails {
  readonly name: string;
  /** The path's segments, as bytes. `:name` matches any one. */
  readonly segments: readonly string[];
  readonly stripPrefix: boolean;
  /** Only an internal redirect reaches it. */
  readonly internal: boolean;
  readonly accessLog: boolean;
  /** One value for each of its guards. Two routes hold the same value only if they share that guard. */
  readonly guards: readonly unknown[];
  /** The named groups of `match.path`. */
  readonly match: { parameter(path: string, name: string): string | undefined } | undefined;
  /** The request headers that its edits set or remove, in lower case. Trace injection leaves those alone. */
  readonly editedHeaders: readonly string[];
}

/** The route for one request, on which these headers have been set or removed too. */
export function withEditedHeaders(route: RouteDetails, lowerNames: readonly string[]): RouteDetails {
  return { ...route, editedHeaders: [...route.editedHeaders, ...lowerNames] };
}
