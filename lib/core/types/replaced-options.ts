// Options of @nestjs/event-emitter, EventEmitter2 and p-event that this library replaces. The type
// of each option is a sentence, so that the compiler's message names the replacement.

export interface ReplacedBusOptions {
  /** @deprecated */ wildcard?: 'Remove it: patterns always work';
  /** @deprecated */ delimiter?: 'Remove it: the delimiter is always a dot';
  /** @deprecated */ maxListeners?: 'Remove it: there is no listener limit';
  /** @deprecated */ verboseMemoryLeak?: 'Remove it: there is no listener limit';
  /** @deprecated */ newListener?: 'Use the option debug';
  /** @deprecated */ removeListener?: 'Use the option debug';
  /** @deprecated */ ignoreErrors?: 'Listen to the event error instead';
  /** @deprecated */ inheritRequestContextId?: 'Use the option requestOf';
}

export interface ReplacedListenerOptions {
  /** @deprecated */ async?: "Use defer: 'task' to run as before. Use defer: true to run sooner";
  /** @deprecated */ nextTick?: 'Use defer: true';
  /** @deprecated */ promisify?: "Use defer: 'task' to run as before";
  /** @deprecated */ objectify?: 'Remove it: on() returns the function that unsubscribes';
  /** @deprecated */ prependListener?: 'Use priority: 1';
}

export interface ReplacedWaitOptions {
  /** @deprecated */ rejectionEvents?: 'Use rejectOn';
  /** @deprecated */ resolutionEvents?: 'Use endOn';
  /** @deprecated */ count?: 'Use waitForMany(selector, count)';
  /** @deprecated */ resolveImmediately?: 'Use iterate() or iterateEvents()';
}
