import type { EmitArgs, EventPayload } from '../types/event-map.js';
import type { FlowChecks } from '../types/flow-options.js';
import type { ListenerAsGiven, ListenerOptions, Unsubscribe } from '../types/options.js';
import type { Opaque } from '../types/verdicts.js';
import type { Taken, WaitOptions, WaitPromise } from '../types/wait-options.js';

export const LISTENING_METHODS = [
  'on',
  'once',
  'off',
  'waitFor',
  'waitForAny',
  'waitForAll',
  'waitForMany',
  'observe',
  'iterate',
  'idle',
  'listenerCount',
  'eventNames',
] as const;

/**
 * A handle that can listen to and wait for one event, but cannot emit it. The methods are bound, so
 * they can be destructured.
 */
export interface ListenOnlyEvent<M, K> {
  readonly on: <
    Envelope extends boolean = false,
    Listener = unknown,
    Batch = unknown,
    Given = unknown,
  >(
    listener: ListenerAsGiven<M, K, Envelope, Listener, NoInfer<Batch>>,
    options?: ListenerOptions<M, K, Envelope> & FlowChecks<M, K, Batch, Given>,
  ) => Unsubscribe;
  readonly once: <
    Envelope extends boolean = false,
    Listener = unknown,
    Batch = unknown,
    Given = unknown,
  >(
    listener: ListenerAsGiven<M, K, Envelope, Listener, NoInfer<Batch>>,
    options?: Omit<ListenerOptions<M, K, Envelope>, 'times'> & FlowChecks<M, K, Batch, Given>,
  ) => Unsubscribe;
  readonly waitFor: <
    Narrowed extends Opaque<EventPayload<M, K>> = never,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
  >(
    options?: WaitOptions<M, K, Narrowed, Envelope, MultiArgs, Match, Failures>,
  ) => WaitPromise<Taken<M, K, Narrowed, Envelope, MultiArgs>>;
}

/**
 * A handle that emits and listens to one event. The methods are bound, so they can be destructured.
 */
export interface EventHandle<M, K, Emit = M> extends ListenOnlyEvent<M, K> {
  readonly emit: (...args: EmitArgs<Emit, K>) => boolean;
  readonly listenOnly: () => ListenOnlyEvent<M, K>;
}

/**
 * Returns an object with the named methods bound to the bus, without exposing the bus itself. Uses
 * `bind`, because a wrapper function would add a stack frame, and a wait would then report the
 * wrapper as its caller.
 */
function bindMethods(bus: object, methods: readonly string[], ...leadingArgs: unknown[]): object {
  const source = bus as Record<string, (...args: unknown[]) => unknown>;
  return Object.fromEntries(methods.map((name) => [name, source[name]!.bind(bus, ...leadingArgs)]));
}

export function listenOnlyView(bus: object): object {
  return Object.freeze(bindMethods(bus, LISTENING_METHODS));
}

export function eventHandle(bus: object, name: string | symbol): object {
  const listening = Object.freeze(bindMethods(bus, ['on', 'once', 'waitFor'], name));
  return Object.freeze({
    ...listening,
    ...bindMethods(bus, ['emit'], name),
    listenOnly: () => listening,
  });
}
