import type { AppEvents, EventSelector } from '../core/index.js';
import {
  type EventPattern,
  HANDLER_RULES,
  type HandlerOptions,
  type ListenerFor,
  type UntypedEvents,
  type Verified,
} from '../core/internal.js';
import { check, checkOptions, parseSelector, TEXT } from '../core/shared.js';
import { declareHandler, handlerName } from './handler-metadata.js';
import { DEFAULT_BUS, InjectEmitter } from './tokens.js';

// The event's arguments, cut to as many as the method takes.
type Offered<Params, Args> = { [I in keyof Params]: I extends keyof Args ? Args[I] : Params[I] };

// Comparing the parameters refuses a narrower one even where `strictFunctionTypes` is off.
type Fits<Method, Listener> = [Method, Listener] extends [
  Listener & ((...params: infer Params) => unknown),
  (...args: infer Args) => unknown,
]
  ? Offered<Params, Args> extends Params
    ? true
    : false
  : false;

// The listener's type spelt out, so that a message shows its parameters.
type Spelt<Listener> = Listener extends (...args: infer Args) => infer Result
  ? (...args: Args) => Result
  : never;

/** The compiler shows this where a method does not fit its event. */
export interface HandlerMustBe<Event, Signature> {
  readonly 'does not fit': [Event, Signature];
}

/**
 * A decorator for a method that can stand in for `Listener`. The verdict is put on `key`, where a
 * mismatch takes the compiler one line, and is a lookup for the reason that `Verified` gives.
 */
export type HandlerDecorator<S, Listener> = <Method>(
  target: object,
  key: {
    // eslint-disable-next-line @typescript-eslint/no-explicit-any -- lets an undecided key through
    fits: any;
    misfit: HandlerMustBe<S, Spelt<Listener>>;
    // A selector that failed its constraint is replaced by it, and already has its error.
  }[EventPattern extends S ? 'fits' : Fits<Method, Listener> extends true ? 'fits' : 'misfit'],
  descriptor: { value?: Method },
) => void;

// Another bus than the default one has another map, which only `decoratorsFor` knows.
type EventsOn<Bus> = [Bus] extends [undefined] ? AppEvents : UntypedEvents;

function onEvent(
  selector: unknown,
  options: { bus?: string } | undefined,
  fixedBus?: string,
): (target: object, method: string | symbol) => void {
  return (target: object, method: string | symbol): void => {
    const rules = fixedBus === undefined ? { ...HANDLER_RULES, bus: TEXT } : HANDLER_RULES;
    const owner = `@OnEvent on ${handlerName(target, method)}`;
    checkOptions(options, rules, owner);
    const { bus = fixedBus ?? DEFAULT_BUS, ...rest } = options ?? {};
    const parts = parseSelector(selector, `selector of ${owner}`);
    // A static method is noted with the rest, for discovery to refuse when the app boots.
    const isStatic = typeof target === 'function';
    const prototype = isStatic ? (target.prototype as object) : target;
    declareHandler(prototype, { method, parts, bus, options: rest, isStatic });
  };
}

/**
 * Makes a method of a provider, controller or module a listener. It is bound before any
 * `onModuleInit` runs. Its parameters and result are checked against the event. It stacks.
 *
 * With the option `bus`, it listens to that named bus, unchecked: see `decoratorsFor`.
 */
export function OnEvent<
  const S extends EventSelector<EventsOn<Bus>>,
  Envelope extends boolean = false,
  Bus extends string | undefined = undefined,
>(
  selector: S & Verified<EventsOn<Bus>, S>,
  options?: HandlerOptions<EventsOn<Bus>, S, Envelope> & { bus?: Bus },
): HandlerDecorator<S, ListenerFor<EventsOn<Bus>, S, Envelope>> {
  return onEvent(selector, options);
}

/** The decorators of one bus, checked against its own map. */
export interface BusDecorators<Events> {
  readonly OnEvent: <const S extends EventSelector<Events>, Envelope extends boolean = false>(
    selector: S & Verified<Events, S>,
    options?: HandlerOptions<Events, S, Envelope>,
  ) => HandlerDecorator<S, ListenerFor<Events, S, Envelope>>;
  readonly InjectEmitter: () => PropertyDecorator & ParameterDecorator;
}

/**
 * `OnEvent` and `InjectEmitter` for a named bus, or for the default bus with an explicit map.
 *
 * @example
 * export const { OnEvent: OnAudit, InjectEmitter: InjectAudit } = decoratorsFor<AuditEvents>('audit');
 */
export function decoratorsFor<Events = AppEvents>(
  name: string = DEFAULT_BUS,
): BusDecorators<Events> {
  check(name, TEXT, 'bus "name"');
  return {
    OnEvent: (selector, options) => onEvent(selector, options as object | undefined, name),
    InjectEmitter: () => InjectEmitter(name),
  };
}
