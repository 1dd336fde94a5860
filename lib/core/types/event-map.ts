/* eslint-disable @typescript-eslint/no-explicit-any -- an untyped bus accepts any arguments */
import type { AppEvents, EventName, IsAny, KeyOf, UntypedEvents } from './names.js';
import type { Selected } from './selector.js';
import type { IsErased, UnlessGeneric } from './verdicts.js';

/** The arguments of an event. For several events, each position is the union of theirs. */
export type EventArgs<M, S> = AsList<Merged<ArgsOf<M, Selected<M, S>>>>;

/** The first argument of an event, or the union of those of several. */
export type EventPayload<M, S> = First<ArgsOf<M, Selected<M, S>>>;

/** An event as one value: a union that `name` discriminates. By default, of all the map's events. */
export type EventEnvelope<M = AppEvents, S = EventName<M>> = EnvelopeOf<M, Selected<M, S>>;

/** What an event's listeners return: as its function type declares, or else `unknown`. */
export type EventResult<M, S> = ResultOf<M, Selected<M, S>>;

/** A listener of an event, of a pattern or of a list. */
export type EventListener<M, S> = (...args: EventArgs<M, S>) => ListenerReturn<M, S>;

/**
 * What an emit takes. For a union of names that is only what fits every one of them. It is a lookup
 * for the reason that verdicts.ts gives.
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

// The list itself. While it is generic, the `infer` keeps the compiler from working out what it
// could be for every event of the map, which takes seconds for a large one.
type AsList<List> = [List] extends [infer Known extends readonly unknown[]] ? Known : never;

// One member of the envelope union for each name.
type EnvelopeOf<M, K> = K extends unknown ? Envelope<K, ArgsOf<M, K>> : never;

// The envelope of one event. It has a name so that the compiler's messages do not list its fields.
type Envelope<Name, Args> = {
  readonly name: Name;
  readonly payload: First<Args>;
  readonly args: Args;
  /** Of a published event: the same on every instance and at every attempt. */
  readonly id?: string;
  /** Of a published event, or for a listener with `retry`: counts from 1. */
  readonly attempt?: number;
  /** Of a published event that was given any. */
  readonly headers?: Readonly<Record<string, string>>;
  /** For a listener with a `timeout`: aborts when that has passed. */
  readonly signal?: AbortSignal;
};

// The argument list of each name. One that is not declared is refused elsewhere, or let through.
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

// An optional entry may be emitted with nothing. An optional method is still that method.
type OptionalArgs<Entry, Declared> = 0 extends 1 & Declared
  ? [payload?: any]
  : IsFunction<Entry> extends true
    ? EntryArgs<Entry>
    : Partial<EntryArgs<Entry>>;

// The spellings of an entry, in the order in which they must be told apart.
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

// One list for a union of lists: a listener with fewer parameters does not fit the union itself.
type Merged<Lists> = true extends IsUnion<Lists> ? MergedByPosition<Lists> : Lists;

// The count bounds the recursion, also while the lists are still generic.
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

// The function entry's return type, or `unknown` where there is none.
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

// For each name that declares a result, a function that takes what a listener may return.
type ReturnTaker<M, K> = K extends unknown
  ? unknown extends ResultOf<M, K>
    ? never
    : void extends Awaited<ResultOf<M, K>>
      ? never
      : (result: Awaited<ResultOf<M, K>>) => void
  : never;

// What satisfies every selected event that declares a result.
type RequiredResult<M, S> = [ReturnTaker<M, Selected<M, S>>] extends [(result: infer R) => void]
  ? R
  : unknown;

export type DeclaresResult<M, S> = [ReturnTaker<M, Selected<M, S>>] extends [never] ? false : true;

// A lookup with an `any` entry, so that generic wrappers compile: see verdicts.ts.
export type ListenerReturn<M, S> = {
  free: any;
  declared: RequiredResult<M, S> | PromiseLike<RequiredResult<M, S>>;
}[[ReturnTaker<M, Selected<M, S>>] extends [never] ? 'free' : 'declared'];

/** What a step of `emitEach` gives: any listener may be asynchronous. */
export type StepResult<M, S> = Awaited<EventResult<M, S>> | Promise<Awaited<EventResult<M, S>>>;
