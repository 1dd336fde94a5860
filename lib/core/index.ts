export {
  BufferOverflowError,
  BusClosedError,
  EventCycleError,
  FailureEventError,
  HandlerTimeoutError,
  InvalidArgumentError,
  InvalidEventError,
  StartupDeadlockError,
  TransportError,
  TypedEventsError,
  WaitTimeoutError,
} from './common/errors.js';
export type {
  Transport,
  TransportConnection,
  TransportEvent,
  TransportInbox,
  TransportResult,
} from './contracts/transport.js';
export { statsOf } from './bus/stats-of.js';
export { type ListenOnlyBus, TypedEventBus } from './bus/typed-event-bus.js';
export type { StrictEventEmitter } from './types/emitters.js';
export type {
  EventArgs,
  EventEnvelope,
  EventListener,
  EventPayload,
  EventResult,
} from './types/event-map.js';
export type { AppEvents, EventName, OpenEvents } from './types/names.js';
export type {
  HandlerContext,
  ListenerOptions,
  TypedEventBusOptions,
  Unsubscribe,
} from './types/options.js';
export type { EventsOf } from './types/schema.js';
export type { EventSelector } from './types/selector.js';
export type {
  IterateOptions,
  ObserveOptions,
  WaitOptions,
  WaitPromise,
} from './types/wait-options.js';
export type { EventHandle, ListenOnlyEvent } from './bus/views.js';
export { iterateEvents, waitForEvent } from './waits/other-emitters.js';
