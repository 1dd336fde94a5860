// List the exports by name instead of using `export *`, because users augment `AppEvents`, and
// TypeScript's declaration merging is reliable only through named re-exports.
export {
  BufferOverflowError,
  BusClosedError,
  EventCycleError,
  FailureEventError,
  HandlerTimeoutError,
  InvalidArgumentError,
  InvalidEventError,
  iterateEvents,
  StartupDeadlockError,
  statsOf,
  TransportError,
  TypedEventBus,
  TypedEventsError,
  waitForEvent,
  WaitTimeoutError,
} from '../core/index.js';
export type {
  AppEvents,
  EventArgs,
  EventEnvelope,
  EventHandle,
  EventListener,
  EventName,
  EventPayload,
  EventResult,
  EventSelector,
  EventsOf,
  HandlerContext,
  IterateOptions,
  ListenOnlyBus,
  ListenOnlyEvent,
  ListenerOptions,
  ObserveOptions,
  OpenEvents,
  StrictEventEmitter,
  Transport,
  TransportConnection,
  TransportEvent,
  TransportInbox,
  TransportResult,
  TypedEventBusOptions,
  Unsubscribe,
  WaitOptions,
  WaitPromise,
} from '../core/index.js';
export { HandlerDiscovery, type HandlerInfo } from './discovery/handler-discovery.service.js';
export type {
  TypedEventsModuleAsyncOptions,
  TypedEventsModuleOptions,
  TypedEventsOptions,
  TypedEventsOptionsFactory,
} from './common/module-options.js';
export { type BusDecorators, decoratorsFor, OnEvent } from './on-event.decorator.js';
export { getEmitterToken, InjectEmitter } from './common/tokens.js';
export { TypedEventsModule } from './typed-events.module.js';
