import type { AppEvents, EventEnvelope, EventSelector } from '../core/index.js';
import {
  checkFlow,
  type Fits,
  type FlowChecks,
  HANDLER_RULES,
  type HandlerOptions,
  type InferOnly,
  type ListenerFor,
  type Refusal,
  type Suggesting,
  type UnlessGeneric,
  type UntypedEvents,
  type Verified,
} from '../core/internal.js';
import { check, checkOptions, parseSelector, TEXT } from '../core/shared.js';
import { declareHandler, handlerName } from './common/handler-metadata.js';
import { noteHandlerDeclared } from './registry/missing-module.js';
import { DEFAULT_BUS, InjectEmitter } from './common/tokens.js';

// Expands a listener type, so that a compiler message shows the parameters instead of an alias.
type ExpandedSignature<Listener> = Listener extends (...args: infer Args) => infer Result
  ? (...args: Args) => Result
  : never;

// The fields that a handler's first parameter declares, but that are missing from the event's
// payload or have an incompatible type there.
type WrongFields<Method, Listener> = [Method, Listener] extends [
  (first: infer Asked extends object, ...rest: never) => unknown,
  (first: infer Given extends object, ...rest: never) => unknown,
]
  ? { [K in keyof Asked]-?: [Given] extends [Pick<Asked, K>] ? never : K }[keyof Asked]
  : never;

/** The type that a compiler error shows when a method's signature does not match the event. */
export type HandlerMustBe<Event, Signature, Hint> = Refusal<[Event, Signature, Hint]>;

/** The type that a compiler error shows when a method uses `EventEnvelope` incorrectly. */
export type EnvelopeMistake<Fix> = Refusal<Fix>;

type FirstParameter<Fn> = Fn extends (first: infer First, ...rest: never) => unknown
  ? First
  : never;

// Unwraps the array parameter of a batch handler to the type of one event.
type ItemOf<Parameter> = Parameter extends readonly (infer Item)[] ? Item : Parameter;

// Whether a type has a `payload` field and no fields other than an envelope's.
type LooksLikeEnvelope<Type> = 'payload' extends keyof Type
  ? keyof Type extends keyof EventEnvelope<UntypedEvents>
    ? true
    : false
  : false;

// Whether the listener is given a real envelope, and not a payload with similar fields.
type GetsEnvelope<Listener> = 'payload' | 'args' extends keyof ItemOf<FirstParameter<Listener>>
  ? true
  : false;

// Detects the mistake `EventEnvelope<'name'>`. The string is then read as an event map, so string
// methods such as `concat` appear as event names.
type UsesNameAsEventMap<Parameter> = [Extract<Parameter, { name: 'concat' }>] extends [never]
  ? false
  : true;

// Chooses the compiler message for a method whose signature does not match the event.
type Misfit<S, Method, Listener, Asked = ItemOf<FirstParameter<Method>>> =
  UsesNameAsEventMap<Asked> extends true
    ? EnvelopeMistake<"Write EventEnvelope<AppEvents, 'the.name'>">
    : [LooksLikeEnvelope<Asked>, GetsEnvelope<Listener>] extends [true, false]
      ? EnvelopeMistake<'Add { envelope: true }'>
      : HandlerMustBe<S, ExpandedSignature<Listener>, Hint<WrongFields<Method, Listener>>>;

type Hint<Fields> = [Fields] extends [never] ? unknown : { field: Fields };

/**
 * A method decorator that compiles only if the method is compatible with `Listener`. Like the type
 * checks in core, it selects `fits` or `misfit` by indexed access, not by a conditional type.
 */
export type HandlerDecorator<S, Listener> = <Method>(
  target: object,
  key: string | symbol,
  descriptor: InferOnly<Method, { value?: Method }> &
    NoInfer<
      {
        fits: unknown;
        misfit: UnlessGeneric<Method | S, Misfit<S, Method, Listener>>;
      }[Fits<Method, Listener> extends true ? 'fits' : 'misfit']
    >,
) => void;

// The event map that `@OnEvent` checks against: `AppEvents` for the default bus, and untyped events
// when the `bus` option is set. Only `decoratorsFor` knows the event map of a named bus.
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
    checkFlow(rest, owner);
    const parts = parseSelector(selector, `selector of ${owner}`);
    // A static method is recorded too, so that discovery can reject the method when the app boots.
    const isStatic = typeof target === 'function';
    const prototype = isStatic ? (target.prototype as object) : target;
    noteHandlerDeclared();
    declareHandler(prototype, { method, parts, bus, options: rest, isStatic });
  };
}

/**
 * Subscribes a method of a provider, controller or module to an event name, a list of names, or a
 * pattern such as `order.*`. The compiler checks the method's parameters and result against
 * `AppEvents`.
 *
 * The method may be called before its own class's `onModuleInit`. A method can have several
 * `@OnEvent` decorators. For a second bus, see `decoratorsFor`.
 */
export function OnEvent<
  const S extends Suggesting<EventsOn<Bus>, S, EventSelector<EventsOn<Bus>>>,
  Envelope extends boolean = false,
  Bus extends string | undefined = undefined,
  Batch = unknown,
  Given = unknown,
>(
  selector: S & Verified<EventsOn<Bus>, S>,
  options?: HandlerOptions<EventsOn<Bus>, NoInfer<S>, Envelope> & { bus?: Bus } & FlowChecks<
      EventsOn<Bus>,
      NoInfer<S>,
      Batch,
      Given
    >,
): HandlerDecorator<S, ListenerFor<EventsOn<Bus>, S, Envelope, Batch>> {
  return onEvent(selector, options);
}

/** The decorators of one bus, type-checked against that bus's event map. */
export interface BusDecorators<Events> {
  readonly OnEvent: <
    const S extends Suggesting<Events, S, EventSelector<Events>>,
    Envelope extends boolean = false,
    Batch = unknown,
    Given = unknown,
  >(
    selector: S & Verified<Events, S>,
    options?: HandlerOptions<Events, NoInfer<S>, Envelope> &
      FlowChecks<Events, NoInfer<S>, Batch, Given>,
  ) => HandlerDecorator<S, ListenerFor<Events, S, Envelope, Batch>>;
  readonly InjectEmitter: () => PropertyDecorator & ParameterDecorator;
}

/**
 * Returns `OnEvent` and `InjectEmitter` decorators for the bus called `name`, or for the default
 * bus if `name` is omitted. `OnEvent` checks handlers against the `Events` map.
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
