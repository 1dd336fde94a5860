/* eslint-disable @typescript-eslint/no-explicit-any -- an untyped bus accepts any arguments */
import type { AppEvents, EventName, IsAny, KeyOf, UntypedEvents } from './names.js';
import type { Selected } from './selector.js';
import type { IsErased, UnlessGeneric } from './verdicts.js';

/**
 * The argument list of an event. For several events, each position is the union of their types
 * there.
 */
export type EventArgs<M, S> = AsList<Merged<ArgsOf<M, Selected<M, S>>>>;

/** The payload, or first argument, of an event. For several events, the union of their payloads. */
export type EventPayload<M, S> = First<ArgsOf<M, Selected<M, S>>>;

/**
 * An event as one `{ name, payload, args }` object: a union discriminated by `name`. By default the
 * union covers all events of the map.
 */
export type EventEnvelope<M = AppEvents, S = EventName<M>> = EnvelopeOf<M, Selected<M, S>>;

/**
 * The return type of an event's listeners, if the map declares the event as a function type.
 * Otherwise `unknown`.
 */
export type EventResult<M, S> = ResultOf<M, Selected<M, S>>;

/** The type of a listener for an event name, a pattern or a list of names. */
export type EventListener<M, S> = (...args: EventArgs<M, S>) => ListenerReturn<M, S>;

/**
 * The arguments that an emit takes. For a union of names, the arguments must fit every name.
 * Written as an indexed lookup so that generic wrappers compile: see verdicts.ts.
 */
export type EmitArgs<M, K> = EventArgs<M, K> &
  { one: unknown; several: UnlessGeneric<K, FitsEach<M, K>> }[true extends IsUnion<K>
    ? IsErased<K> extends true
      ? 'one'
      : 'several'
    : 'one'];

// The intersection of the names' argument lists.
type FitsEach<M, K> = (K extends unknown ? (args: ArgsOf<M, K>) => void : never) extends (
  args: infer Each,
) => void
  ? Each
  : never;

// Evaluates to `List`, and exists only for compile speed. While `List` is generic, the `infer`
// stops the compiler from expanding it for every event of the map, which takes seconds for a large
// map.
type AsList<List> = [List] extends [infer Known extends readonly unknown[]] ? Known : never;

// One member of the envelope union for each name.
type EnvelopeOf<M, K> = K extends unknown ? Envelope<K, ArgsOf<M, K>> : never;

// The envelope of one event. A named type, so that compiler messages do not list all its fields.
type Envelope<Name, Args> = {
  readonly name: Name;
  readonly payload: First<Args>;
  readonly args: Args;
  /** The ID of a published event. It is the same on every instance and at every attempt. */
  readonly id?: string;
  /**
   * The attempt number, starting at 1. Set for a published event, or for a listener with `retry`.
   */
  readonly attempt?: number;
  /** The headers of a published event, if it has any. */
  readonly headers?: Readonly<Record<string, string>>;
  /** Aborts when the listener's `timeout` has passed. Set only for a listener with that option. */
  readonly signal?: AbortSignal;
};

// The argument list of each name. An undeclared name gets `any[]`: other types decide whether to
// refuse the name.
type ArgsOf<M, K> =
  K extends KeyOf<M>
    ? IsAny<M> extends true
      ? any[]
      : undefined extends M[K]
        ? IsOptional<M, K> extends true
          ? OptionalArgs<Exclude<M[K], undefined>, M[K]>
          : EntryArgs<M[K]>
        : EntryArgs<M[K]>
    : any[];

// True for `tick?: number`, but not for `tick: number | undefined`, nor for an index signature.
type IsOptional<M, K extends PropertyKey> =
  M extends Record<K, unknown>
    ? false
    : UntypedEvents extends Record<K, unknown>
      ? false
      : K extends KeyOf<DeclaredKeys<M>>
        ? true
        : false;

// The map without its index signatures.
type DeclaredKeys<M> = {
  [K in keyof M as UntypedEvents extends Record<K, unknown> ? never : K]: 0;
};

// The arguments of an optional map entry: the payload may be omitted. An entry that is an optional
// method keeps the method's parameters.
type OptionalArgs<Entry, Declared> = 0 extends 1 & Declared
  ? [payload?: any]
  : IsFunction<Entry> extends true
    ? EntryArgs<Entry>
    : Partial<EntryArgs<Entry>>;

// Converts a map entry to an argument list. An entry may be `any`, `void`, a function, a tuple or a
// plain payload, and the cases must be tested in that order.
type EntryArgs<Entry> = 0 extends 1 & Entry
  ? [payload: any]
  : [Entry] extends [void]
    ? []
    : [Entry] extends [(...args: infer Params) => unknown]
      ? IsUnion<Entry> extends true
        ? [payload: Entry]
        : Params
      : [Entry] extends [readonly unknown[]]
        ? IsTuple<Entry> extends true
          ? [...Entry]
          : [payload: Entry]
        : [payload: Entry];

type IsUnion<T, Whole = T> = T extends unknown ? ([Whole] extends [T] ? false : true) : never;

type IsFunction<Entry> = 0 extends 1 & Entry
  ? false
  : [Entry] extends [never]
    ? false
    : [Entry] extends [(...args: never) => unknown]
      ? IsUnion<Entry> extends true
        ? false
        : true
      : false;

// `[a, ...b[]]` and `[...a[], b]` are tuples. `a[]`, its subclasses and unions are not.
type IsTuple<List extends readonly unknown[]> =
  true extends IsUnion<List>
    ? false
    : number extends List['length']
      ? '0' extends keyof List
        ? true
        : List extends readonly [...unknown[], unknown]
          ? true
          : false
      : true;

type First<Args> = Args extends readonly []
  ? undefined
  : Args extends readonly unknown[]
    ? Args[0]
    : never;

export type Rest<Args> = Args extends readonly []
  ? []
  : Args extends readonly [unknown?, ...infer Others]
    ? Others
    : unknown[];

// Merges a union of argument lists into one list, because a listener with fewer parameters is not
// assignable to a function that takes the union.
type Merged<Lists> = true extends IsUnion<Lists> ? MergedByPosition<Lists> : Lists;

// `Count` limits the recursion depth, even while the lists are still generic.
type MergedByPosition<Lists, Count extends 0[] = []> = [Lists] extends [readonly []]
  ? []
  : Count['length'] extends 8
    ? unknown[]
    : [Lists] extends [readonly [unknown, ...unknown[]]]
      ? [First<Lists>, ...MergedByPosition<Rest<Lists>, [...Count, 0]>]
      : [HasFixedStart<Lists>] extends [false]
        ? (ElementOf<Lists> | undefined)[]
        : [First<Lists>?, ...MergedByPosition<Rest<Lists>, [...Count, 0]>];

type HasFixedStart<List> = List extends unknown ? ('0' extends keyof List ? true : false) : never;

type ElementOf<List> = List extends readonly (infer Element)[] ? Element : never;

// The return type of a map entry that is a function, or `unknown` for any other entry.
type ResultOf<M, K> =
  K extends KeyOf<M>
    ? NonNullable<M[K]> extends (...args: never) => unknown
      ? IsFunction<Exclude<M[K], undefined>> extends true
        ? NonNullable<M[K]> extends (...args: never) => infer Result
          ? Result
          : unknown
        : unknown
      : unknown
    : unknown;

// Wraps each event's declared result type in a function type, `(result: R) => void`.
// `RequiredResult` infers the parameter from the union of these functions, which gives the
// intersection of the result types.
type ReturnTaker<M, K> = K extends unknown
  ? unknown extends ResultOf<M, K>
    ? never
    : void extends Awaited<ResultOf<M, K>>
      ? never
      : (result: Awaited<ResultOf<M, K>>) => void
  : never;

// The return type that satisfies every selected event that declares a result.
type RequiredResult<M, S> = [ReturnTaker<M, Selected<M, S>>] extends [(result: infer R) => void]
  ? R
  : unknown;

export type DeclaresResult<M, S> = [ReturnTaker<M, Selected<M, S>>] extends [never] ? false : true;

// The type that a listener must return. Written as an indexed lookup with an `any` entry, so that
// generic wrappers compile: see verdicts.ts.
export type ListenerReturn<M, S> = {
  free: any;
  declared: RequiredResult<M, S> | PromiseLike<RequiredResult<M, S>>;
}[[ReturnTaker<M, Selected<M, S>>] extends [never] ? 'free' : 'declared'];

/**
 * A value that `emitEach` yields: a result, or a promise of it, since any listener may be
 * asynchronous.
 */
export type StepResult<M, S> = Awaited<EventResult<M, S>> | Promise<Awaited<EventResult<M, S>>>;
