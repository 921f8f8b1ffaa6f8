/** One part of a path between slashes: as it was sent, and as the most forgiving upstream could take it. */
export type Segment = { exact: string; loose: string };

export type ParsedPath = { segments: Segment[]; hasFinalSlash: boolean };

/**
 * A path whose structure upstreams disagree about, such as `/projects/team%2Fapp/issues`. `start` is clear. `next` and
 * `later` are the loose pieces after it, between any kind of separator. There is no `next` if a separator comes first.
 */
export type UnclearPath = { start: Segment[]; next: string | undefined; later: string[] };

/** `undefined` stands for a parameter such as `:id`. */
export type PathPattern = { segments: (Segment | undefined)[]; hasFinalSlash: boolean; hasWildcard: boolean };

// After one decoding: what ends a segment or a path somewhere, and what a second decoding would change.
const STRUCTURE = /[/\\;?#\p{Cc}]|%(?:[0-9a-f]{2}|u[0-9a-f]{4})/u;

const MAX_DECODINGS = 3;

/** Nothing, for a path whose very structure upstreams disagree about. */
export function parsePath(text: string): ParsedPath | undefined {
  if (!/^\/[\x21-\x7e]*$/.test(text)) return undefined;
  const parts = text.slice(1).split('/');
  const hasFinalSlash = parts.at(-1) === '';
  const segments = (hasFinalSlash ? parts.slice(0, -1) : parts).map(parseSegment);
  return segments.every((segment) => segment !== undefined) ? { segments, hasFinalSlash } : undefined;
}

function parseSegment(text: string): Segment | undefined {
  if (/^[\w-]+$/.test(text)) return { exact: text, loose: text.toLowerCase() };
  const decoded = decode(text);
  const loose = decoded === undefined ? undefined : looseOf(decoded);
  return loose === undefined ? undefined : { exact: text.replace(/%../g, (escaped) => escaped.toUpperCase()), loose };
}

function looseOf(decoded: string): string | undefined {
  // Through upper case, since that is how a dotless i becomes an i.
  const folded = decoded.normalize('NFKD').replace(/\p{M}/gu, '').toUpperCase().toLowerCase();
  // Windows drops final dots and spaces, and some routers trim. Dot segments and doubled slashes leave nothing.
  const loose = /[^\s](?:.*[^\s.])?/s.exec(folded.replaceAll('+', ' '))?.[0];
  return loose === '.' || STRUCTURE.test(folded) ? undefined : loose;
}

function decode(text: string): string | undefined {
  try {
    return decodeURIComponent(text);
  } catch {
    return undefined;
  }
}

/** For a path that `parsePath` refuses. Nothing, if some reading of it might climb out of its start. */
export function parseUnclearPath(text: string): UnclearPath | undefined {
  if (!/^\/[\x21-\x7e]*$/.test(text)) return undefined;
  const parts = text.slice(1).split('/');
  const unclear = parts.findIndex((part) => parseSegment(part) === undefined);
  if (unclear < 0) return undefined;
  const pieces = decodedFully(parts.slice(unclear).join('/'))?.split(/[/\\;?#]/);
  if (pieces === undefined || pieces.some((piece) => /^[\s.+]+$|\p{Cc}/u.test(piece))) return undefined;
  const start = parts.slice(0, unclear).flatMap((part) => parseSegment(part) ?? []);
  const [next, ...later] = pieces.map(looseOf);
  return { start, next, later: later.filter((piece) => piece !== undefined) };
}

function decodedFully(text: string): string | undefined {
  let decoded: string | undefined = text;
  for (let round = 0; round < MAX_DECODINGS && decoded !== undefined; round++) {
    decoded = decode(decoded)?.normalize('NFKD').replace(/\p{M}/gu, '');
    if (decoded !== undefined && !/%([0-9a-f]{2}|u[0-9a-f]{4})/i.test(decoded)) return decoded;
  }
  return undefined;
}

/** Whether the pattern matches every reading of the path. */
export function matchesEveryReading(pattern: PathPattern, { start, next }: UnclearPath): boolean {
  // Cut at its first separator, the path may end with `start`, and `/files/*` does not name `/files`.
  return liesBelow(pattern, next === undefined ? start.slice(0, -1) : start);
}

/** Whether the pattern matches every path that goes on after `start`. */
export function liesBelow({ segments, hasWildcard }: PathPattern, start: Segment[]): boolean {
  return (
    hasWildcard &&
    segments.length <= start.length &&
    segments.every((segment, index) => !segment || segment.exact === start[index]?.exact)
  );
}

/** Whether the pattern might match a reading of the path. It errs towards yes. */
export function matchesSomeReading(
  { segments, hasWildcard }: PathPattern,
  { start, next, later }: UnclearPath,
): boolean {
  const first = [...start.map(({ loose }) => loose), ...(next === undefined ? [] : [next])];
  if (!hasWildcard && segments.length < first.length) return false;
  let from = 0;
  return segments.every((segment, index) => {
    if (!segment) return true;
    const agrees = (given: string | undefined): boolean => isSame(segment, given, index === segments.length - 1);
    if (index < first.length) return agrees(first[index]);
    // A reading may drop any later piece, or join it to its neighbour, but keeps their order.
    from = later.findIndex((piece, place) => place >= from && agrees(piece)) + 1;
    return from > 0;
  });
}

/** Some read `/report.json` as `/report`. */
function isSame({ loose }: Segment, given: string | undefined, isLast: boolean): boolean {
  return given === loose || (isLast && given?.startsWith(`${loose}.`) === true);
}

/** Parses `/contacts`, `/contacts/:id` or `/files/*`. */
export function parsePattern(text: string): PathPattern | undefined {
  const hasWildcard = text.endsWith('/*');
  const fixed = hasWildcard ? text.slice(0, -1) : text;
  if (/[*{}<>\p{Cs}]/u.test(fixed)) return undefined;
  const path = parsePath(fixed.normalize().replace(/[^\x21-\x7e]+/g, encodeURIComponent));
  if (path === undefined || path.segments.some(({ exact }) => /^:(?!\w+$)/.test(exact))) return undefined;
  const segments = path.segments.map((segment) => (segment.exact.startsWith(':') ? undefined : segment));
  return { segments, hasFinalSlash: path.hasFinalSlash, hasWildcard };
}

/** Whether every upstream would say that the path is one of the pattern's. */
export function matchesExactly({ segments, hasFinalSlash, hasWildcard }: PathPattern, path: ParsedPath): boolean {
  // Routers send `/files/` to the route `/files`, which `/files/*` does not name.
  const fits = hasWildcard
    ? path.segments.length > segments.length || segments.length === 0
    : path.segments.length === segments.length && path.hasFinalSlash === hasFinalSlash;
  return fits && segments.every((segment, index) => !segment || segment.exact === path.segments[index]?.exact);
}

/** Whether any upstream might say so. */
export function matchesLoosely({ segments, hasWildcard }: PathPattern, path: ParsedPath): boolean {
  const last = path.segments.length - 1;
  const fits = hasWildcard ? path.segments.length >= segments.length : path.segments.length === segments.length;
  return (
    fits && segments.every((segment, index) => !segment || isSame(segment, path.segments[index]?.loose, index === last))
  );
}

/** Whether `wide` matches every path that `narrow` does. */
export function includesPattern(wide: PathPattern, narrow: PathPattern): boolean {
  const fits = wide.hasWildcard
    ? narrow.segments.length + Number(narrow.hasWildcard) > wide.segments.length || wide.segments.length === 0
    : !narrow.hasWildcard &&
      narrow.segments.length === wide.segments.length &&
      narrow.hasFinalSlash === wide.hasFinalSlash;
  return fits && wide.segments.every((segment, index) => !segment || segment.exact === narrow.segments[index]?.exact);
}
