import type { EventName, IsUntyped } from './names.js';

/** A string with a `*` in it. Whether it selects anything is checked where it is used. */
export type EventPattern = `${string}*${string}`;

/** A name, a pattern, or a list of those. */
export type EventSelector<M> =
  EventName<M> | EventPattern | readonly (EventName<M> | EventPattern)[];

// The names and patterns in a selector.
export type PartsOf<S> = S extends readonly (infer Part)[] ? Part : S;

// The declared names that a selector selects.
export type Selected<M, S> = SelectedByPart<M, PartsOf<S>>;

// A name selects itself. Only a pattern pays for a walk over the map.
type SelectedByPart<M, Part> = Part extends EventPattern
  ? IsUntyped<M> extends true
    ? Part extends '**'
      ? string | symbol
      : string
    : Part extends '**'
      ? EventName<M>
      : Matching<Candidates<M, Part>, Segments<`${Part}`>>
  : Part;

// The names worth matching: if the pattern starts with a literal segment, those that do too.
type Candidates<M, Pattern> = Pattern extends `${infer Head}.${string}`
  ? Head extends '*' | '**'
    ? EventName<M>
    : Head extends keyof ByFirstSegment<M>
      ? ByFirstSegment<M>[Head] | OpenNames<EventName<M>>
      : OpenNames<EventName<M>>
  : EventName<M>;

// The map's names under their first segments. Computed once per map.
type ByFirstSegment<M> = {
  [K in Extract<EventName<M>, string> as Segments<`${K}`>[0] & string]: K;
};

// The names that stand for a family, such as `job.${string}`.
type OpenNames<Name> = Name extends string
  ? Record<never, never> extends Record<Name, true>
    ? Name
    : never
  : never;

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

// The patterns of a selector that select nothing.
type Unmatched<M, Part> = Part extends EventPattern
  ? [SelectedByPart<M, Part>] extends [never]
    ? Part
    : never
  : never;

/** The compiler shows this where a pattern matches no declared event. */
export interface NoEventMatches<Pattern> {
  readonly 'no declared event matches': Pattern;
}

/**
 * Intersect a selector with this to refuse patterns that match nothing.
 *
 * It is a lookup, not a conditional type, for the sake of users' generic wrappers. While the key is
 * undecided the compiler asks for a value that fits every entry, and the `any` makes that anything.
 */
export type Verified<M, S> = {
  sound: unknown;
  unmatched: NoEventMatches<Unmatched<M, PartsOf<S>>>;
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- see above
  undecided: any;
}[[S] extends [never]
  ? 'undecided'
  : [Unmatched<M, PartsOf<S>>] extends [never]
    ? 'sound'
    : // A selector that failed its constraint is replaced by it, and already has its error.
      EventPattern extends S
      ? 'sound'
      : 'unmatched'];
