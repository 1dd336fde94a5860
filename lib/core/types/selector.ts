import type { DeclaredName, EventName, IsOpen, KeyOf } from './names.js';

/** A string with a `*` in it. Whether it selects anything is checked where it is used. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- any string has it: see WidePattern
export type EventPattern = `${string}*${string}` & { constructor: any };

// Takes a value of the type `EventPattern`, whose `any` fits, but no literal.
type WidePattern = `${string}*${string}` & { constructor: 'not a literal' };

/** A name, a pattern, or a list of those. */
// Conditional only so that the compiler caches the union, which takes linear time to make.
export type EventSelector<M> = [M] extends [unknown]
  ? EventName<M> | EventPattern | readonly (EventName<M> | EventPattern)[]
  : never;

// The names and patterns in a selector.
export type PartsOf<S> = S extends readonly (infer Part)[] ? Part : S;

// The names that a selector selects. A name selects itself, and only a pattern pays for a search.
export type Selected<M, S> = S extends EventPattern
  ? SelectedByPattern<M, S>
  : S extends readonly (infer Part)[]
    ? Part extends EventPattern
      ? SelectedByPattern<M, Part>
      : Part
    : S;

type SelectedByPattern<M, Pattern> = Pattern extends '**'
  ? EventName<M>
  : // A list that failed its constraint is replaced by it, and already has its error.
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

// The names worth matching: those that start as the pattern does or, failing that, end as it does.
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

// The map's names under their first, and under their last, segments. Each is computed once per map.
type ByFirstSegment<M> = { [K in Extract<DeclaredName<M>, string> as FirstSegment<`${K}`>]: K };
type ByLastSegment<M> = { [K in Extract<DeclaredName<M>, string> as LastSegment<`${K}`>]: K };

type FirstSegment<Text extends string> = Text extends `${infer Head}.${string}` ? Head : Text;
type LastSegment<Text extends string> = Text extends `${string}.${infer Rest}`
  ? LastSegment<Rest>
  : Text;

// The names that stand for a family, such as `job.${string}`.
type Families<Name> = Name extends string
  ? Record<never, never> extends Record<Name, true>
    ? Name
    : never
  : never;

// The patterns of a selector that select nothing.
// One that is not a literal may match, for all that can be told.
export type Unmatched<M, Part> = Part extends EventPattern
  ? [SelectedByPattern<M, Part> | Families<Part> | Extract<Part, EventName<M>>] extends [never]
    ? Part
    : never
  : never;

// A selector as far as it can be checked without a type parameter: a pattern must start as a name does.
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

// Includes `true` if the segments match. A `**` tries both taking a segment and leaving it.
type Matches<Pattern, Name> = Pattern extends [infer Part, ...infer PatternRest]
  ? Name extends [infer Segment, ...infer NameRest]
    ? Part extends '**'
      ? Matches<PatternRest, Name> | Matches<Pattern, NameRest>
      : string extends Segment
        ? // The `string` of an open family may stand for several segments.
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
