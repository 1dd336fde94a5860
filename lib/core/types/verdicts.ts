import type { DeclaredName, EventName } from './names.js';
import type { EventPattern, EventSelector, PartsOf, Unmatched } from './selector.js';

/* eslint-disable @typescript-eslint/no-explicit-any -- `any` is what lets generic code through */

// Compile-time checks that need the type arguments of a call. Each check is intersected with a
// parameter's type. A check is `unknown` if it passes, and otherwise a type whose name describes
// the mistake.
//
// The checks are indexed lookups instead of conditional types, so that users' generic wrappers
// compile. While a lookup key is unresolved, the compiler accepts a value that fits every entry,
// whereas an unresolved conditional type accepts no value. The compiler also evaluates only the
// entry that is looked up.

/** Evaluates to `Type`, but accepts any value while `Subject` is still generic. */
export type UnlessGeneric<Subject, Type> = { known: Type; generic: any }[[Subject] extends [never]
  ? 'generic'
  : 'known'];

/**
 * Lets the compiler infer `Subject` from a value of the type `Shape`, without constraining the
 * value.
 */
export type InferOnly<Subject, Shape = Subject> = [Subject] extends [never] ? Shape : unknown;

/**
 * Evaluates to `Type`. While `Type` is generic, the `infer` stops the compiler from expanding it
 * for every event of the map, which would be repeated at each call.
 */
export type Opaque<Type> = [Type] extends [infer Known] ? Known : never;

/**
 * A type that no argument satisfies, used to force a compile error. It is built on a union of
 * literals (`0 | 1`), because the compiler then prints a one-line error with the argument and the
 * name of the alias, such as `NotAnEventOf`, and no nested details.
 */
export type Refusal<Details> = (0 | 1) & { readonly refused: Details };

/** The compiler shows this where a name is not declared. */
export type NotAnEventOf<M, Suggestion> = Refusal<[M, Suggestion]>;

/** The compiler shows this where a class or an instance is passed instead of an event name. */
export type NameTheEvent<Way> = Refusal<Way>;

/** The compiler shows this where a pattern matches no declared event. */
export interface NoEventMatches<Pattern> {
  readonly 'no declared event matches': Pattern;
}

/** The compiler shows this where a `match` has a field that the payload lacks. */
export interface NoSuchField<Field> {
  readonly 'no such field': Field;
}

/**
 * Constrains the type parameter `Given` to `Allowed`. If `Given` is an undeclared event name,
 * evaluates to a "did you mean" type instead, which the compiler prints in its error message. For a
 * list of names the constraint stays `Allowed`, because the compiler then suggests a name itself,
 * and editors need `Allowed` for completion.
 */
export type Suggesting<M, Given, Allowed> = {
  allowed: Allowed;
  erased: Allowed | (Allowed & Erased);
  typo: UnlessGeneric<M | Given, NotAnEventOf<M, Suggestion<Closest<M, Typos<M, Given>>>>>;
  unnamed: UnlessGeneric<
    M | Given,
    NameTheEvent<"as in emit('order.created', new OrderCreated()) and @OnEvent('order.created')">
  >;
}[IsErased<Given> extends true
  ? 'erased'
  : [Given] extends [Allowed]
    ? 'allowed'
    : [Typos<M, Given>] extends [never]
      ? [Given] extends [readonly unknown[]]
        ? 'allowed'
        : [Given] extends [object]
          ? 'unnamed'
          : 'allowed'
      : 'typo'];

// A marker for detecting that a method's type is being read without a call, so that no event name
// was inferred. This happens in `Parameters<typeof bus.emit>`, and so in the types of test spies.
interface Erased {
  readonly erased: true;
}
export type IsErased<Given> = [Extract<Given, Erased>] extends [never] ? false : true;

type Typos<M, Part> = Part extends EventName<M> | EventPattern
  ? never
  : string extends Part
    ? never
    : Extract<Part, string>;

/** Refuses a selector with a pattern that matches nothing. */
export type Verified<M, S> = NoInfer<
  {
    sound: unknown;
    unmatched: UnlessGeneric<M | S, NoEventMatches<Unmatched<M, PartsOf<S>>>>;
  }[[S] extends [EventName<M>]
    ? 'sound'
    : [Unmatched<M, PartsOf<S>>] extends [never]
      ? 'sound'
      : 'unmatched']
>;

type Suggestion<Names> = [Names] extends [never] ? unknown : { didYouMean: Names };

// The names at edit distance 1 from a typo or, if there are none, at edit distance 2.
type Closest<M, Typo> = Typo extends string
  ? OrElse<NamesWithin<DeclaredName<M>, Typo, [0]>, NamesWithin<DeclaredName<M>, Typo, [0, 0]>>
  : never;

// `Edits` has one element for each edit that is allowed.
type NamesWithin<Name, Typo, Edits> = Name extends string
  ? true extends IsWithin<Name, Typo, Edits>
    ? Name
    : never
  : never;

// Includes `true` if the edit distance is small enough. Equal first characters are skipped.
type IsWithin<A, B, Edits> = A extends B
  ? true
  : [A, B] extends [`${infer FirstOfA}${infer RestOfA}`, `${infer FirstOfB}${infer RestOfB}`]
    ? FirstOfA extends FirstOfB
      ? IsWithin<RestOfA, RestOfB, Edits>
      : IsWithinAfterEdit<A, B, Edits>
    : IsWithinAfterEdit<A, B, Edits>;

// Tries a deletion, an insertion and a replacement of the first character.
type IsWithinAfterEdit<A, B, Edits> = Edits extends [0, ...infer EditsLeft]
  ? | IsWithin<WithoutFirst<A>, B, EditsLeft>
    | IsWithin<A, WithoutFirst<B>, EditsLeft>
    | IsWithin<WithoutFirst<A>, WithoutFirst<B>, EditsLeft>
  : false;

type WithoutFirst<Text> = Text extends `${infer _First}${infer Rest}` ? Rest : '';

export type OrElse<Preferred, Other> = [Preferred] extends [never] ? Other : Preferred;

/**
 * Rejects a `match` with a field that the payload lacks, even if the `match` is passed in a
 * variable.
 */
export type VerifiedMatch<Match, Payload> = InferOnly<Match> &
  NoInfer<
    { sound: unknown; stray: UnlessGeneric<Match | Payload, NoSuchField<Strays<Match, Payload>>> }[[
      Strays<Match, Payload>,
    ] extends [never]
      ? 'sound'
      : 'stray']
  >;

// The fields of `Match` that the payload lacks. `Depth` limits the recursion, since an entity may
// refer to itself.
type Strays<Match, Payload, Depth extends 0[] = []> = unknown extends Payload | Match
  ? never
  : Depth['length'] extends 4
    ? never
    : Match extends readonly (infer Item)[]
      ? Strays<Item, FieldOf<Payload, number>, [...Depth, 0]>
      : Match extends object
        ? StrayAt<Match, Payload, keyof Match, Depth>
        : never;

type StrayAt<Match, Payload, Key extends keyof Match, Depth extends 0[]> =
  Key extends FieldNames<Payload>
    ? Match[Key] extends string | number | boolean | Date
      ? never
      : Strays<Match[Key], FieldOf<Payload, Key>, [...Depth, 0]>
    : string extends Key
      ? never
      : Key;

// The field names of all members of a union.
type FieldNames<Payload> = Payload extends unknown ? keyof Payload : never;
type FieldOf<Payload, Key> = Payload extends unknown ? Payload[Key & keyof Payload] : never;

// The event's arguments, truncated to the number of parameters that the function declares.
type Offered<Params, Args> = { [I in keyof Params]: I extends keyof Args ? Args[I] : Params[I] };

/**
 * Whether the function `Given` can be used as `Listener`. Detects a parameter that is too narrow,
 * even without `strictFunctionTypes`.
 */
export type Fits<Given, Listener> = IsLenient extends false
  ? [Given] extends [Listener]
    ? true
    : false
  : [Given, Listener] extends [
        Listener & ((...params: infer Params) => unknown),
        (...args: infer Args) => unknown,
      ]
    ? Offered<Params, Args> extends Params
      ? true
      : false
    : false;

/**
 * The compiler shows this where a listener's parameter type is narrower than the event's argument.
 */
export interface ListenerMustTake<Args> {
  readonly 'must take': Args;
}

// True if `strictFunctionTypes` is off, as in projects from `nest new`. The compiler then accepts a
// listener whose parameter is too narrow.
type IsLenient = ((narrow: 1) => void) extends (wide: number) => void ? true : false;

/**
 * Rejects a listener whose parameter is too narrow, where the compiler's settings would accept it.
 */
export type VerifiedListener<Given, Listener, Subject> = IsLenient extends false
  ? unknown
  : InferOnly<Given> &
      {
        sound: unknown;
        narrow: UnlessGeneric<
          Subject,
          ListenerMustTake<Listener extends (...args: infer Args) => unknown ? Args : never>
        >;
      }[unknown extends Given
        ? 'sound'
        : Given extends Listener
          ? Fits<Given, Listener> extends true
            ? 'sound'
            : 'narrow'
          : 'sound'];

/**
 * The type of an option that takes a selector. Falls back to `Otherwise` if the call has no
 * selector to infer `S` from.
 */
export type SelectorOption<M, S, Otherwise = EventSelector<M>> = InferOnly<S> &
  { given: EventSelector<M> & Verified<M, S>; none: Otherwise }[unknown extends S
    ? 'none'
    : 'given'];
