import type { DeclaredName, EventName } from './names.js';
import type { EventPattern, EventSelector, PartsOf, Unmatched } from './selector.js';

/* eslint-disable @typescript-eslint/no-explicit-any -- `any` is what lets generic code through */

// The checks that need a call's own type arguments. Each is intersected with a parameter's type, and
// is `unknown` where all is well, or else a type whose name says what is wrong.
//
// They are lookups, not conditional types, for the sake of users' generic wrappers. While a key is
// undecided the compiler asks for a value that fits every entry, where it would refuse any value
// for an undecided conditional type. It also works out only the entry that is looked up.

/** `Type`, or anything while `Subject` is generic. */
export type UnlessGeneric<Subject, Type> = { known: Type; generic: any }[[Subject] extends [never]
  ? 'generic'
  : 'known'];

/** Lets the compiler infer `Subject` from a value of the type `Shape`, and asks nothing of that. */
export type InferOnly<Subject, Shape = Subject> = [Subject] extends [never] ? Shape : unknown;

/**
 * The type itself. While it is generic, the `infer` keeps the compiler from working out what it could
 * be for every event of the map, which it would do again at each call.
 */
export type Opaque<Type> = [Type] extends [infer Known] ? Known : never;

/**
 * A type that no argument has. It is a union of literals, so that the compiler quotes the argument
 * and has nothing more to say: the message is one line, with the name of the alias in it.
 */
export type Refusal<Details> = (0 | 1) & { readonly refused: Details };

/** The compiler shows this where a name is not declared. */
export type NotAnEventOf<M, Suggestion> = Refusal<[M, Suggestion]>;

/** The compiler shows this where a class or an instance stands in place of a name. */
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
 * The constraint of a type parameter `Given` that must be `Allowed`. For a name that is not declared
 * it is a suggestion instead, since the constraint is what the compiler's message shows. Inside a list
 * the compiler makes a suggestion of its own, and an editor needs the names.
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

// Marks the type argument where no call gives one: in `Parameters<…>`, by which spies are typed.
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

// The names that are one edit away from a typo, or else those that are two edits away.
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

/** Refuses a `match` with a field that the payload lacks, also one that comes in a variable. */
export type VerifiedMatch<Match, Payload> = InferOnly<Match> &
  NoInfer<
    { sound: unknown; stray: UnlessGeneric<Match | Payload, NoSuchField<Strays<Match, Payload>>> }[[
      Strays<Match, Payload>,
    ] extends [never]
      ? 'sound'
      : 'stray']
  >;

// The count bounds the depth, since an entity may refer to itself.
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

// Of any member of a union.
type FieldNames<Payload> = Payload extends unknown ? keyof Payload : never;
type FieldOf<Payload, Key> = Payload extends unknown ? Payload[Key & keyof Payload] : never;

// The event's arguments, cut to as many as the function takes.
type Offered<Params, Args> = { [I in keyof Params]: I extends keyof Args ? Args[I] : Params[I] };

/** Whether a function can stand in for a listener. Sees a narrower parameter under any settings. */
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

/** The compiler shows this where a listener's parameter is narrower than what it may be given. */
export interface ListenerMustTake<Args> {
  readonly 'must take': Args;
}

// Without `strictFunctionTypes`, as in projects from `nest new`, the compiler allows that.
type IsLenient = ((narrow: 1) => void) extends (wide: number) => void ? true : false;

/** Refuses such a listener where the compiler itself would not. */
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

/** An option that takes a selector. Where the call gives none to infer `S` from, it is `Otherwise`. */
export type SelectorOption<M, S, Otherwise = EventSelector<M>> = InferOnly<S> &
  { given: EventSelector<M> & Verified<M, S>; none: Otherwise }[unknown extends S
    ? 'none'
    : 'given'];
