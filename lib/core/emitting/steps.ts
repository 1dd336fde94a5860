import type { Name } from '../envelope.js';
import type { Hooks } from '../hooks.js';
import type { Status } from '../lifecycle/status.js';
import type { Activity } from '../delivery/activity.js';
import type { Memory } from '../memory.js';
import type { Schemas } from '../schemas.js';
import type { Switch } from '../support/switch.js';
import type { WatchTable } from '../waits/watch-table.js';
import type { Emission } from './emission.js';

export type Next = (emission: Emission) => void;

/**
 * Something that happens to an event before its listeners get it. A step runs only if it is in use
 * and concerns the name, and the short way is taken only if no step does. So no step can be run on
 * one way and skipped on the other.
 */
export interface Step {
  readonly inUse: Switch;
  /** Whether it has a use for an event that has no listener. */
  readonly receives: boolean;
  concerns(name: Name): boolean;
  /** Does its part, and calls `next` if the event is to go on. */
  pass(emission: Emission, next: Next): void;
}

export function validationStep(schemas: Schemas): Step {
  return {
    inUse: schemas.inUse,
    receives: false,
    concerns: (name) => schemas.has(name),
    pass(emission, next) {
      if (!emission.isValidated) emission.args = schemas.parse(emission.name, emission.args);
      next(emission);
    },
  };
}

/** During shutdown, notes which event leads to which. */
export function shutdownStep(activity: Activity): Step {
  return {
    inUse: activity.supervised,
    receives: false,
    concerns: () => true,
    pass: (emission, next) => activity.trace(() => next(emission)),
  };
}

/** Any observer makes this a step of every event, so that its `around` is never passed by. */
export function observerStep(hooks: Hooks): Step {
  return {
    inUse: hooks.inUse,
    receives: true,
    concerns: () => true,
    pass(emission, next) {
      hooks.tell((observer) => observer.emitted?.(emission.envelope));
      next(emission);
    },
  };
}

export function memoryStep(memory: Memory, status: Status): Step {
  return {
    inUse: memory.inUse,
    receives: true,
    concerns: (name) => memory.keeps(name),
    pass(emission, next) {
      const isEarly = status.state === 'building';
      memory.remember(emission.envelope, isEarly ? emission : undefined);
      if (isEarly) status.host.emittedEarly(emission.name, emission.isAwaited);
      next(emission);
    },
  };
}

export function watchStep(watchers: WatchTable): Step {
  return {
    inUse: watchers.inUse,
    receives: true,
    concerns: (name) => watchers.has(name),
    pass(emission, next) {
      emission.isWatched = true;
      if (watchers.offer(emission.envelope)) emission.isAccepted = true;
      next(emission);
    },
  };
}
