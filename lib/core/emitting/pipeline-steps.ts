import type { Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { buffersEventsForHandlers, type BusStatus } from '../contracts/bus-status.js';
import type { RetainedEvents } from '../waits/retained-events.js';
import type { SchemaValidator } from './schema-validator.js';
import type { NotifyingFlag } from '../support/notifying-flag.js';
import type { WaitAndStreamTable } from '../waits/wait-and-stream-table.js';
import type { Emission } from './emission.js';

/**
 * A stage that an event passes before it reaches the listeners. A step runs only if `inUse` is on
 * and `appliesTo` returns true for the event's name. `Pipeline.emitOne` bypasses the pipeline (the
 * "fast path") only if no step would run.
 */
export interface PipelineStep {
  readonly inUse: NotifyingFlag;
  /**
   * Whether the step is itself a receiver of events, as the step that feeds waits is, and so needs
   * an event even if the event has no listener.
   */
  readonly consumesEvents: boolean;
  appliesTo(name: Name): boolean;
  /** Processes the event. Returns `false` to stop the event from going further. */
  pass(emission: Emission): false | void;
}

export function validationStep(schemas: SchemaValidator): PipelineStep {
  return {
    inUse: schemas.inUse,
    consumesEvents: false,
    appliesTo: (name) => schemas.has(name),
    pass(emission) {
      if (!emission.isValidated) emission.args = schemas.parse(emission.name, emission.args);
    },
  };
}

/**
 * Notifies observers of each event. While any observer exists, this step applies to every name, so
 * that the fast path never bypasses an `around` hook.
 */
export function observerStep(hooks: BusHooks): PipelineStep {
  return {
    inUse: hooks.inUse,
    consumesEvents: true,
    appliesTo: () => true,
    pass: ({ envelope }) => hooks.notifyObservers((observer) => observer.emitted?.(envelope)),
  };
}

export function retentionStep(
  retainedEvents: RetainedEvents<Emission>,
  status: BusStatus,
): PipelineStep {
  return {
    inUse: retainedEvents.inUse,
    consumesEvents: true,
    appliesTo: (name) => retainedEvents.keeps(name),
    pass(emission) {
      const isEarly = buffersEventsForHandlers(status);
      retainedEvents.remember(emission.envelope, isEarly ? emission : undefined);
      if (isEarly) status.host.emittedEarly(emission.name, emission.isAwaited);
    },
  };
}

export function watchStep(watchers: WaitAndStreamTable): PipelineStep {
  return {
    inUse: watchers.inUse,
    consumesEvents: true,
    appliesTo: (name) => watchers.has(name),
    pass(emission) {
      emission.isWatched = true;
      if (watchers.offer(emission.envelope)) emission.isAccepted = true;
    },
  };
}
