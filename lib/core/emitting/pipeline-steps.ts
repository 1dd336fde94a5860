import type { Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { buffersEventsForHandlers, type BusStatus } from '../contracts/bus-status.js';
import type { RetainedEvents } from '../waits/retained-events.js';
import type { Schemas } from './schemas.js';
import type { ObservableFlag } from '../support/observable-flag.js';
import type { WatchTable } from '../waits/watch-table.js';
import type { Emission } from './emission.js';

/**
 * Something that happens to an event before its listeners get it. A step runs only if it is in use
 * and concerns the name, and the short way is taken only if no step does. So no step can be run on
 * one way and skipped on the other.
 */
export interface PipelineStep {
  readonly inUse: ObservableFlag;
  /** Whether it has a use for an event that has no listener. */
  readonly receives: boolean;
  concerns(name: Name): boolean;
  /** Does its part. Returns `false` if the event is to go no further. */
  pass(emission: Emission): false | void;
}

export function validationStep(schemas: Schemas): PipelineStep {
  return {
    inUse: schemas.inUse,
    receives: false,
    concerns: (name) => schemas.has(name),
    pass(emission) {
      if (!emission.isValidated) emission.args = schemas.parse(emission.name, emission.args);
    },
  };
}

/** Any observer makes this a step of every event, so that its `around` is never passed by. */
export function observerStep(hooks: BusHooks): PipelineStep {
  return {
    inUse: hooks.inUse,
    receives: true,
    concerns: () => true,
    pass: ({ envelope }) => hooks.notifyObservers((observer) => observer.emitted?.(envelope)),
  };
}

export function retentionStep(
  retainedEvents: RetainedEvents<Emission>,
  status: BusStatus,
): PipelineStep {
  return {
    inUse: retainedEvents.inUse,
    receives: true,
    concerns: (name) => retainedEvents.keeps(name),
    pass(emission) {
      const isEarly = buffersEventsForHandlers(status);
      retainedEvents.remember(emission.envelope, isEarly ? emission : undefined);
      if (isEarly) status.host.emittedEarly(emission.name, emission.isAwaited);
    },
  };
}

export function watchStep(watchers: WatchTable): PipelineStep {
  return {
    inUse: watchers.inUse,
    receives: true,
    concerns: (name) => watchers.has(name),
    pass(emission) {
      emission.isWatched = true;
      if (watchers.offer(emission.envelope)) emission.isAccepted = true;
    },
  };
}
