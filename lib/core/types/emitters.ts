/* eslint-disable @typescript-eslint/no-explicit-any -- must fit the signatures of any emitter */
import type { EmitArgs, EventListener } from './event-map.js';
import type { EventName } from './names.js';

type Method = (...args: any[]) => unknown;

type Subscribable = ({ on: Method } | { addListener: Method }) &
  ({ off: Method } | { removeListener: Method });

/**
 * An emitter that can be passed as the bus option `emitter`. The emitter must call its listeners
 * synchronously.
 */
export type SupportedEmitter = { emit: Method } & Subscribable;

/** Any object that `waitForEvent` and `iterateEvents` can listen to. */
export type EventSourceLike =
  Subscribable | { addEventListener: Method; removeEventListener: Method } | { once: Method };

type ListenerMethod =
  | 'on'
  | 'once'
  | 'off'
  | 'addListener'
  | 'removeListener'
  | 'prependListener'
  | 'prependOnceListener';

// The return type of an emitter method. A method that returns the emitter for chaining returns the
// strictly typed emitter instead.
type Returned<Emitter, Listen, Emit, Key extends keyof Emitter> = Emitter[Key] extends (
  ...args: any[]
) => infer Result
  ? [Result] extends [Emitter]
    ? StrictEventEmitter<Emitter, Listen, Emit>
    : Result
  : never;

/**
 * Applies an event map to a third-party emitter. This is only a type: nothing changes at run time.
 *
 * @example
 * const socket: StrictEventEmitter<EventEmitter, Incoming, Outgoing> = new EventEmitter();
 */
export type StrictEventEmitter<Emitter, Listen, Emit = Listen> = Omit<
  Emitter,
  ListenerMethod | 'emit'
> & {
  [Key in Extract<ListenerMethod, keyof Emitter>]: <K extends EventName<Listen>>(
    name: K,
    listener: EventListener<Listen, K>,
  ) => Returned<Emitter, Listen, Emit, Key>;
} & {
  [Key in Extract<'emit', keyof Emitter>]: <K extends EventName<Emit>>(
    name: K,
    ...args: EmitArgs<Emit, K>
  ) => Returned<Emitter, Listen, Emit, Key>;
} & { readonly [LISTEN_MAP]?: Listen };

// A type-only key, absent at run time, through which `waitForEvent` finds a strict emitter's event
// map.
export declare const LISTEN_MAP: unique symbol;
