import { type DynamicModule, Module, type Provider } from '@nestjs/common';
import { type AppEvents, InvalidArgumentError, TypedEventBus } from '../core/index.js';
import { checkEmitter, type SupportedEmitter, type VerifiedOptions } from '../core/internal.js';
import { checkOptions, isObject, isPlainObject, describeValue } from '../core/shared.js';
import { BusRegistry } from './registry/bus-registry.js';
import {
  TypedEventsCoreModule,
  TypedEventsFirstModule,
  TypedEventsLastModule,
} from './internal.modules.js';
import { noteModuleRegistered } from './registry/missing-module.js';
import {
  ASYNC_RULES,
  FACTORY_RULES,
  MODULE_RULES,
  type TypedEventsModuleAsyncOptions,
  type TypedEventsModuleOptions,
  type TypedEventsOptions,
  type TypedEventsOptionsFactory,
} from './common/module-options.js';
import { DEFAULT_BUS, getEmitterToken, textTokenOf } from './common/tokens.js';

const OPTIONS = Symbol.for('nestjs-typed-events.options');
const OPTIONS_FACTORY = Symbol.for('nestjs-typed-events.options-factory');

let registrations = 0;

/** Registers an event bus, and binds the app's `@OnEvent` handlers to it. */
@Module({})
export class TypedEventsModule {
  /**
   * Registers the bus. Call this once, in the root module. The module is global, so other modules
   * need not import it.
   *
   * @example
   * imports: [TypedEventsModule.forRoot()]
   */
  static forRoot<M = AppEvents, const Retain = unknown, Schemas = unknown>(
    options?: VerifiedOptions<TypedEventsModuleOptions<NoInfer<M>>, M, Retain, Schemas>,
  ): DynamicModule;
  /**
   * Registers the bus and bridges it to an existing emitter, so that each receives the other's
   * events. All apps built from this module share that emitter. To give each app its own emitter,
   * create the emitter in `forRootAsync`.
   */
  static forRoot<M = AppEvents, const Retain = unknown, Schemas = unknown>(
    emitter: SupportedEmitter | undefined,
    options?: VerifiedOptions<
      Omit<TypedEventsModuleOptions<NoInfer<M>>, 'emitter'>,
      M,
      Retain,
      Schemas
    >,
  ): DynamicModule;
  static forRoot(first?: unknown, second?: object): DynamicModule {
    const hasEmitter = second !== undefined || !couldBeOptions(first);
    const given = (hasEmitter ? second : first) as TypedEventsModuleOptions | undefined;
    checkOptions(given, MODULE_RULES, 'TypedEventsModule.forRoot()');
    const { name, global, ...options } = given ?? {};
    if (hasEmitter && first !== undefined) {
      if (options.emitter !== undefined) {
        throw new InvalidArgumentError('forRoot() was given an emitter twice. Remove the option.');
      }
      options.emitter = first as SupportedEmitter;
    }
    if (options.emitter !== undefined) checkEmitter(options.emitter);
    // Keep the options in a closure, because Nest 10 serialises a dynamic module's values to
    // identify the module.
    return busModule({ name, global }, [{ provide: OPTIONS, useFactory: () => options }]);
  }

  /** Registers a bus whose options, including `emitter`, come from other providers. */
  static forRootAsync<M = AppEvents, const Retain = unknown, Schemas = unknown>(
    options: TypedEventsModuleAsyncOptions<
      NoInfer<M>,
      VerifiedOptions<TypedEventsOptions<NoInfer<M>>, M, Retain, Schemas>
    >,
  ): DynamicModule {
    checkOptions(options, ASYNC_RULES, 'TypedEventsModule.forRootAsync()');
    const { useFactory, useClass, useExisting, inject = [] } = options ?? {};
    if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1) {
      throw new InvalidArgumentError(
        'forRootAsync() needs exactly one of "useFactory", "useClass" and "useExisting".',
      );
    }
    const providers: Provider[] = [
      {
        provide: OPTIONS,
        inject: useFactory ? inject : [useExisting ?? OPTIONS_FACTORY],
        useFactory: async (...args: unknown[]) =>
          checkFactoryResult(
            await (useFactory ? useFactory(...args) : callOptionsFactory(args[0])),
          ),
      },
    ];
    if (useClass) providers.push({ provide: OPTIONS_FACTORY, useClass });
    return busModule(options, providers);
  }
}

/**
 * Whether the first argument of `forRoot` looks like options. Any other value is treated as an
 * emitter.
 */
function couldBeOptions(value: unknown): boolean {
  if (value === undefined) return true;
  if (!isObject(value)) return false;
  const methods = ['emit', 'on', 'off', 'addListener', 'addEventListener'];
  if (methods.some((method) => method in value)) return false;
  return isPlainObject(value) || Object.keys(value).some((key) => key in MODULE_RULES);
}

function callOptionsFactory(factory: unknown): unknown {
  if (isObject(factory) && typeof factory.createTypedEventsOptions === 'function') {
    return (factory as unknown as TypedEventsOptionsFactory).createTypedEventsOptions();
  }
  throw new InvalidArgumentError(
    'The "useClass" or "useExisting" of forRootAsync() needs a createTypedEventsOptions() method.',
  );
}

function checkFactoryResult(options: unknown): TypedEventsOptions {
  const owner = 'The factory of forRootAsync()';
  if (!isObject(options) || 'emit' in options) {
    throw new InvalidArgumentError(
      `${owner} must return options, such as {} or { emitter }, but returned ` +
        `${isObject(options) ? 'an emitter' : describeValue(options)}.`,
    );
  }
  if ('name' in options || 'global' in options) {
    throw new InvalidArgumentError(
      `${owner} returned "name" or "global", which are needed before it runs. Put them beside it.`,
    );
  }
  checkOptions(options, FACTORY_RULES, owner);
  return options;
}

function busModule(
  registration: Pick<TypedEventsModuleAsyncOptions, 'name' | 'global' | 'imports'>,
  optionProviders: Provider[],
): DynamicModule {
  const { name = DEFAULT_BUS, global = true, imports = [] } = registration;
  noteModuleRegistered();
  const token = getEmitterToken(name);
  // The bus is created under `token`. The other tokens for the same bus are aliases.
  const others = name === DEFAULT_BUS ? [TypedEventBus, textTokenOf(name)] : [];
  const aliases = others.filter((other) => other !== token);
  const providers: Provider[] = [
    ...optionProviders,
    {
      provide: token,
      inject: [BusRegistry, OPTIONS],
      useFactory: (registry: BusRegistry, options: TypedEventsOptions) =>
        registry.create(name, options),
    },
    {
      // Give each `forRoot()` call a unique token. Otherwise Nest 10 would treat two similar calls
      // as one module and drop one call's options. A counter, unlike a random id, keeps the app's
      // dependency graph the same between runs.
      provide: `TypedEventsRegistration(${++registrations})`,
      inject: [BusRegistry, textTokenOf(name), OPTIONS],
      useFactory: (registry: BusRegistry, bus: unknown, options: TypedEventsOptions) =>
        registry.register(name, bus, options),
    },
    ...aliases.map((provide) => ({ provide, inject: [token], useFactory: (bus: unknown) => bus })),
  ];
  return {
    module: TypedEventsModule,
    global,
    imports: [...imports, TypedEventsCoreModule, TypedEventsFirstModule, TypedEventsLastModule],
    providers,
    exports: [token, ...aliases, TypedEventsCoreModule],
  };
}
