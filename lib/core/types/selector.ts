import type { DeclaredName, EventName, IsOpen, KeyOf } from './names.js';

/**
 * A string that contains `*`. Each method that takes a pattern checks that the pattern matches an
 * event.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- any string has it: see WidePattern
export type EventPattern = `${string}*${string}` & { constructor: any };

// Accepts a variable of the type `EventPattern`, but rejects string literals, so that literals get
// a stricter check. Only `EventPattern` declares `constructor: any`, which is assignable to the
// impossible `constructor` type here.
type WidePattern = `${string}*${string}` & { constructor: 'not a literal' };

/** An event name, a pattern, or a list of names and patterns. */
// A conditional type only so that the compiler caches the union, which takes linear time to build.
export type EventSelector<M> = [M] extends [unknown]
  ? EventName<M> | EventPattern | readonly (EventName<M> | EventPattern)[]
  : never;

// The names and patterns in a selector.
export type PartsOf<S> = S extends readonly (infer Part)[] ? Part : S;

// The event names that a selector matches. A name matches itself, so only a pattern costs a search.
export type Selected<M, S> = S extends EventPattern
  ? SelectedByPattern<M, S>
  : S extends readonly (infer Part)[]
    ? Part extends EventPattern
      ? SelectedByPattern<M, Part>
      : Part
    : S;

type SelectedByPattern<M, Pattern> = Pattern extends '**'
  ? EventName<M>
  : // The pattern is the general `EventPattern` type, so select any name. This also happens after
    // an invalid list, which the compiler has reported and replaced with its constraint.
    EventPattern extends Pattern
    ? string
    : Matching<
          Candidates<M, Segments<`${Pattern & string}`>>,
          Segments<`${Pattern & string}`>
        > extends infer Found
      ? [Found] extends [never]
        ? IsOpen<M> extends true
          ? string
          : never
        : Found
      : never;

// Narrows the search to names with the pattern's first segment or, if that segment is a wildcard,
// with the pattern's last segment.
type Candidates<M, Pattern> = Pattern extends [infer Head, ...unknown[]]
  ? Head extends '*' | '**'
    ? Pattern extends [...unknown[], infer Tail]
      ? Tail extends '*' | '**'
        ? DeclaredName<M>
        : Under<ByLastSegment<M>, Tail> | Families<DeclaredName<M>>
      : never
    : Under<ByFirstSegment<M>, Head> | Families<DeclaredName<M>>
  : never;

type Under<Index, Segment> = Segment extends KeyOf<Index> ? Index[Segment] : never;

// Indexes of the map's names by first segment and by last segment. Each is computed once per map.
type ByFirstSegment<M> = { [K in Extract<DeclaredName<M>, string> as FirstSegment<`${K}`>]: K };
type ByLastSegment<M> = { [K in Extract<DeclaredName<M>, string> as LastSegment<`${K}`>]: K };

type FirstSegment<Text extends string> = Text extends `${infer Head}.${string}` ? Head : Text;
type LastSegment<Text extends string> = Text extends `${string}.${infer Rest}`
  ? LastSegment<Rest>
  : Text;

// The template literal names, such as `job.${string}`, each of which stands for a family of events.
type Families<Name> = Name extends string
  ? Record<never, never> extends Record<Name, true>
    ? Name
    : never
  : never;

// The patterns of a selector that match no event. A pattern that is not a literal cannot be
// checked, and is assumed to match.
export type Unmatched<M, Part> = Part extends EventPattern
  ? [SelectedByPattern<M, Part> | Families<Part> | Extract<Part, EventName<M>>] extends [never]
    ? Part
    : never
  : never;

// A loosely checked selector, for places with no type parameter to infer the exact pattern from. A
// pattern only has to start with a wildcard or with the first segment of a declared event name.
export type PlausibleSelector<M> = PlausiblePart<M> | readonly PlausiblePart<M>[];

type PlausiblePart<M> =
  | EventName<M>
  | WidePattern
  | `*${string}`
  | `${FirstSegment<`${Extract<EventName<M>, string>}`>}.${string}*${string}`;

type Segments<Text extends string> = Text extends `${infer Head}.${infer Rest}`
  ? [Head, ...Segments<Rest>]
  : [Text];

type Matching<Name, Pattern> = Name extends string
  ? true extends Matches<Pattern, Segments<`${Name}`>>
    ? Name
    : never
  : never;

// Includes `true` if the name's segments match the pattern's. `**` tries both consuming a segment
// and consuming none.
type Matches<Pattern, Name> = Pattern extends [infer Part, ...infer PatternRest]
  ? Name extends [infer Segment, ...infer NameRest]
    ? Part extends '**'
      ? Matches<PatternRest, Name> | Matches<Pattern, NameRest>
      : string extends Segment
        ? // The `string` in a name such as `job.${string}` may stand for several segments.
          Matches<PatternRest, NameRest> | Matches<PatternRest, Name>
        : Part extends '*' | Segment
          ? Matches<PatternRest, NameRest>
          : false
    : Part extends '**'
      ? Matches<PatternRest, []>
      : false
  : Name extends []
    ? true
    : false;
