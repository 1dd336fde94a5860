import type { LISTEN_MAP } from './emitters.js';
import type { EventArgs } from './event-map.js';
import type { EventName, IsAny } from './names.js';
import type { NodeEmitter, NodeEventMaps, NodeReadable, NodeWritable } from './node-event-maps.js';
import type { OrElse } from './verdicts.js';

/**
 * The argument types of an emitter's event, read from the emitter's type declarations. `unknown[]`
 * if the declarations do not specify them.
 */
export type EmitterArgs<Emitter, Name> = Name extends unknown
  ? FirstKnown<
      [
        StrictArgs<Emitter, Name>,
        GenericArgs<Emitter, Name>,
        OverloadArgs<Subscriptions<Emitter>, Name>,
        FileStreamArgs<Emitter, Name>,
        OverloadArgs<Emitter extends { once: infer Once } ? Overloads<Once> : never, Name>,
        PropertyArgs<Emitter, Name>,
        TargetArgs<Emitter>,
      ]
    >
  : never;

type FirstKnown<Answers> = Answers extends [infer Answer, ...infer Others]
  ? [Answer] extends [never]
    ? FirstKnown<Others>
    : Answer
  : unknown[];

// Maps `any` and `any[]` to `never`, since declarations use them for "arguments not known".
type Informative<Args> =
  IsAny<Args> extends true
    ? never
    : Args extends readonly unknown[]
      ? [IsAny<Args[number]>, '0' extends keyof Args ? true : false] extends [true, false]
        ? never
        : Args
      : never;

// Reads the arguments from the event map that a `StrictEventEmitter` carries.
type StrictArgs<Emitter, Name> = typeof LISTEN_MAP extends keyof Emitter
  ? Name extends EventName<NonNullable<Emitter[typeof LISTEN_MAP]>>
    ? EventArgs<NonNullable<Emitter[typeof LISTEN_MAP]>, Name>
    : unknown[]
  : never;

// Reads the arguments from Node's `EventEmitter<Map>`. TypeScript cannot infer the map of a
// subclass.
type GenericArgs<Emitter, Name> = [unknown] extends [NodeEmitter<{ probe: [] }>]
  ? never
  : Emitter extends NodeEmitter<infer Map>
    ? Name extends keyof Map
      ? Informative<Map[Name]>
      : never
    : never;

// The parameter lists of every overload of the emitter's subscribing method.
type Subscriptions<Emitter> = Emitter extends { on: infer On }
  ? Overloads<On>
  : Emitter extends { addListener: infer Add }
    ? Overloads<Add>
    : never;

// The parameter lists of all overloads of a function. TypeScript infers only from the last
// overload, so this type recurses: each step intersects the signatures found so far (`Seen`) with
// the function. The intersection drops the duplicates, and the previous overload becomes the last.
type Overloads<Fn, Seen = unknown, Found = never> = Seen & Fn extends (
  ...args: infer Params
) => infer Result
  ? IsListed<[Params], Found> extends true
    ? Unwrapped<Found>
    : Overloads<Fn, Seen & ((...args: Params) => Result), Found | [Params]>
  : Unwrapped<Found>;

// Unwraps the overloads. Each was wrapped in a tuple, since its parameters may be a union of lists.
type Unwrapped<Found> = Found extends [infer Params] ? Params : never;

// Whether `Found` already contains `Params`. Compares by identity, since a catch-all overload is
// assignable to every other overload.
type IsListed<Params, Found> = true extends (Found extends unknown ? Same<Params, Found> : never)
  ? true
  : false;

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

// Reads the arguments from the overloads that accept the event name.
type OverloadArgs<Params, Name> = Params extends [infer Names, infer Listener, ...unknown[]]
  ? Name extends Names
    ? OrElse<
        MappedArgs<KnownMap, Names, Name>,
        string extends Names ? never : ListenerArgs<Listener>
      >
    : never
  : never;

type ListenerArgs<Listener> = Listener extends (...args: infer Args) => unknown
  ? Informative<Args>
  : never;

// The union of Node's event maps that exist in the installed version of @types/node.
type KnownMap = {
  [K in keyof NodeEventMaps]: [unknown] extends [NodeEventMaps[K]] ? never : NodeEventMaps[K];
}[keyof NodeEventMaps];

// Reads the arguments from the Node event map whose keys are exactly `Names`.
type MappedArgs<Map, Names, Name> = Map extends unknown
  ? [keyof Map, Names] extends [Names, keyof Map]
    ? Informative<Map[Name & keyof Map]>
    : never
  : never;

// Lists the event arguments of `fs` streams by hand, because before version 25, @types/node
// declares them in an event map that it does not export.
type FileStreamArgs<Emitter, Name> = Emitter extends { path: unknown; pending: boolean }
  ? Name extends 'open'
    ? [fd: number]
    : Name extends 'ready'
      ? []
      : OverloadArgs<
          Subscriptions<Emitter extends { bytesRead: number } ? NodeReadable : NodeWritable>,
          Name
        >
  : never;

// Reads the event type of an `EventTarget` from the matching `on…` property, such as `onmessage`.
type PropertyArgs<Emitter, Name> = Emitter extends { addEventListener: unknown }
  ? `on${Name & string}` extends keyof Emitter
    ? NonNullable<Emitter[`on${Name & string}`]> extends (event: infer Event) => unknown
      ? [event: Event]
      : never
    : never
  : never;

// The fallback for an `EventTarget`: any event has the type that `dispatchEvent` takes.
type TargetArgs<Emitter> = Emitter extends { dispatchEvent(event: infer Event): unknown }
  ? Emitter extends { on: unknown }
    ? never
    : [event: Event]
  : never;
