import type { FactoryProvider, ModuleMetadata, Type } from '@nestjs/common';
import type { AppEvents, EventEnvelope, TypedEventBusOptions } from '../../core/index.js';
import { BUS_RULES } from '../../core/internal.js';
import { ANY, BOOLEAN, DURATION, FUNCTION, type ValidationRules, TEXT } from '../../core/shared.js';

/** The options of a bus in a Nest app. The factory of `forRootAsync` returns these options. */
export interface TypedEventsOptions<M = AppEvents> extends TypedEventBusOptions<M> {
  /** How long shutdown waits for a single handler call, in ms. Default 10,000. */
  shutdownTimeout?: number | undefined;
  /**
   * The maximum total time that the bus may add to a shutdown, in ms. Default 25,000, or 2.5 times
   * `shutdownTimeout` if that is greater.
   */
  shutdownDeadline?: number | undefined;
  /**
   * How long a wait such as `waitFor` may be pending during startup before a warning is logged, in
   * ms. Default 3,000.
   */
  startupWarningAfter?: number | undefined;
  /**
   * Returns the value to inject as `REQUEST` into request-scoped handlers. Default: the event's
   * payload.
   */
  requestOf?: ((event: EventEnvelope<M>) => unknown) | undefined;
}

/**
 * The options that are needed before any provider is created, and so cannot come from a factory.
 */
interface RegistrationOptions {
  /** Names the bus, so that an app can have several. */
  name?: string | undefined;
  /**
   * Whether any module can inject the bus without importing `TypedEventsModule`. Default `true`.
   */
  global?: boolean | undefined;
}

export interface TypedEventsModuleOptions<M = AppEvents>
  extends TypedEventsOptions<M>, RegistrationOptions {}

/** The interface that a `useClass` or `useExisting` provider must implement. */
export interface TypedEventsOptionsFactory<M = AppEvents> {
  createTypedEventsOptions(): TypedEventsOptions<M> | Promise<TypedEventsOptions<M>>;
}

/** The options of `forRootAsync`. Set exactly one of `useFactory`, `useClass` and `useExisting`. */
export interface TypedEventsModuleAsyncOptions<
  M = AppEvents,
  Made = TypedEventsOptions<M>,
> extends RegistrationOptions {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- whatever `inject` provides
  useFactory?: (...args: any[]) => Made | Promise<Made>;
  useClass?: Type<TypedEventsOptionsFactory<M>>;
  useExisting?: Type<TypedEventsOptionsFactory<M>> | string | symbol;
}

const REGISTRATION_RULES: ValidationRules = { name: TEXT, global: BOOLEAN };
const LIST = { expected: 'an array', test: Array.isArray };

export const FACTORY_RULES: ValidationRules = {
  ...BUS_RULES,
  shutdownTimeout: DURATION,
  shutdownDeadline: DURATION,
  startupWarningAfter: DURATION,
  requestOf: FUNCTION,
};

export const MODULE_RULES: ValidationRules = { ...FACTORY_RULES, ...REGISTRATION_RULES };

export const ASYNC_RULES: ValidationRules = {
  ...REGISTRATION_RULES,
  imports: LIST,
  inject: LIST,
  useFactory: FUNCTION,
  useClass: FUNCTION,
  useExisting: ANY,
};
