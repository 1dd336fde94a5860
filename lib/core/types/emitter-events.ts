import type { LISTEN_MAP } from './emitters.js';
import type { EventArgs } from './event-map.js';
import type { EventName, IsAny } from './names.js';
import type { NodeEmitter, NodeEventMaps, NodeReadable, NodeWritable } from './node-event-maps.js';
import type { OrElse } from './verdicts.js';

/** The arguments of an emitter's event, by its own declarations. `unknown[]` if they do not say. */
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

// `any[]` is how declarations say that they do not know.
type Informative<Args> =
  IsAny<Args> extends true
    ? never
    : Args extends readonly unknown[]
      ? [IsAny<Args[number]>, '0' extends keyof Args ? true : false] extends [true, false]
        ? never
        : Args
      : never;

// A `StrictEventEmitter` carries its map.
type StrictArgs<Emitter, Name> = typeof LISTEN_MAP extends keyof Emitter
  ? Name extends EventName<NonNullable<Emitter[typeof LISTEN_MAP]>>
    ? EventArgs<NonNullable<Emitter[typeof LISTEN_MAP]>, Name>
    : unknown[]
  : never;

// `EventEmitter<Map>` itself. TypeScript cannot find the map of a subclass.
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

// Inference sees only a function's last overload. But an intersection drops repeated signatures,
// so putting those already seen in front uncovers the one before them.
type Overloads<Fn, Seen = unknown, Found = never> = Seen & Fn extends (
  ...args: infer Params
) => infer Result
  ? IsListed<[Params], Found> extends true
    ? Unwrapped<Found>
    : Overloads<Fn, Seen & ((...args: Params) => Result), Found | [Params]>
  : Unwrapped<Found>;

// Each overload is kept in a tuple, since its parameters may be a union of lists.
type Unwrapped<Found> = Found extends [infer Params] ? Params : never;

// Compares by identity, since a catch-all overload is assignable to every other.
type IsListed<Params, Found> = true extends (Found extends unknown ? Same<Params, Found> : never)
  ? true
  : false;

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

// The arguments by the overloads that cover the name.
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

// Those of Node's maps that the installed declarations have.
type KnownMap = {
  [K in keyof NodeEventMaps]: [unknown] extends [NodeEventMaps[K]] ? never : NodeEventMaps[K];
}[keyof NodeEventMaps];

// The arguments by the map of Node's that has exactly these names.
type MappedArgs<Map, Names, Name> = Map extends unknown
  ? [keyof Map, Names] extends [Names, keyof Map]
    ? Informative<Map[Name & keyof Map]>
    : never
  : never;

// Before version 25, @types/node hides the events of file streams in a map that it does not export.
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

// An `EventTarget` tells the type of an event through its `on…` property.
type PropertyArgs<Emitter, Name> = Emitter extends { addEventListener: unknown }
  ? `on${Name & string}` extends keyof Emitter
    ? NonNullable<Emitter[`on${Name & string}`]> extends (event: infer Event) => unknown
      ? [event: Event]
      : never
    : never
  : never;

// Whatever its name, an event of an `EventTarget` is an `Event`.
type TargetArgs<Emitter> = Emitter extends { dispatchEvent(event: infer Event): unknown }
  ? Emitter extends { on: unknown }
    ? never
    : [event: Event]
  : never;
