import type { ModulesContainer } from '@nestjs/core';
import { TypedEventBus } from '../../core/index.js';
import { controlOf } from '../../core/internal.js';
import { joinTruncated, escapeText } from '../../core/shared.js';
import { BusRegistry } from './bus-registry.js';
import { declarationsOf, handlerName, methodsOf } from '../common/handler-metadata.js';
import {
  classOf,
  instanceOf,
  moduleNamesOf,
  locationOf,
  type Wrapper,
  wrappersOf,
} from '../common/nest-internals.js';

/** The key under which @nestjs/event-emitter's decorator marks a method. */
const LEGACY_HANDLER_KEY = 'EVENT_LISTENER_METADATA';

/** Returns a message for each setup mistake that does not stop the app from booting. */
export function setupWarnings(modules: ModulesContainer, registry: BusRegistry): string[] {
  const wrappers = wrappersOf(modules);
  // Each copy of the package has its own registry. Only the first copy reports, to avoid
  // duplicates.
  const registries = wrappers
    .map(locationOf)
    .filter(
      ({ name, moduleName }) => name === BusRegistry.name && moduleName === 'TypedEventsCoreModule',
    );
  if (registries[0]?.token !== BusRegistry) return [];
  const hasOldModule = moduleNamesOf(modules).includes('EventEmitterModule');
  return [
    ...(registries.length > 1 ? [TWO_COPIES] : strayBusWarnings(wrappers, registry)),
    ...(hasOldModule ? [] : legacyHandlerWarnings(wrappers)),
  ];
}

const TWO_COPIES =
  'TypedEventsModule.forRoot() was called from two copies of nestjs-typed-events, so there are ' +
  'two buses that do not hear each other. Call it once, and see "npm ls nestjs-typed-events". ' +
  'The ESM and the CommonJS build count as two copies.';

function strayBusWarnings(wrappers: readonly Wrapper[], registry: BusRegistry): string[] {
  return wrappers
    .filter((wrapper) => {
      const isByClass = locationOf(wrapper).name === TypedEventBus.name;
      const control = isByClass ? controlOf(instanceOf(wrapper)) : undefined;
      return control !== undefined && !registry.controls.includes(control);
    })
    .map(
      (wrapper) =>
        `${locationOf(wrapper).moduleName} lists TypedEventBus in its "providers", which makes a second bus that no ` +
        '@OnEvent handler hears. Remove it there: TypedEventsModule.forRoot() provides the bus.',
    );
}

function legacyHandlerWarnings(wrappers: readonly Wrapper[]): string[] {
  const prototypes = wrappers.map((wrapper) => classOf(wrapper)?.prototype ?? instanceOf(wrapper));
  const found = [...new Set(prototypes)].flatMap((target) =>
    methodsOf(target)
      .filter(([, method]) => Reflect.hasOwnMetadata(LEGACY_HANDLER_KEY, method))
      // Skip a method that also has this library's `@OnEvent`, because such a method does run.
      .filter(([key]) => !declarationsOf(target).some(({ method }) => method === key))
      .map(([key]) => escapeText(handlerName(target, key))),
  );
  if (found.length === 0) return [];
  return [
    `These methods have the @OnEvent of @nestjs/event-emitter, or a decorator that sets its ` +
      `${LEGACY_HANDLER_KEY}, and never run, as the app has no EventEmitterModule: ` +
      `${joinTruncated([...new Set(found)])}. Import OnEvent from "nestjs-typed-events" instead.`,
  ];
}
