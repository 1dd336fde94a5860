// The internal API of core for the other packages in lib, in addition to the public entry point.

// For running a bus inside a Nest app.
export { observeOptionlessBuses } from './bus/optionless-buses.js';
export {
  type HandlerRegistration,
  type BusControl,
  controlOf,
  type RecorderAccess,
} from './bus/bus-control.js';
export { BUS_RULES, HOST } from './bus/bus-options.js';
export { describeWork } from './delivery/work-tracker.js';
export { checkFlow } from './contracts/flow-settings.js';
export { checkEmitter } from './joining/emitter-adapter.js';
export { type ClosingBus, DEFAULT_SHUTDOWN_TIMEOUT, Shutdown } from './lifecycle/shutdown.js';
export {
  type AppHost,
  type MonitoredWait,
  NOT_INITIALISED,
  type BusState,
} from './contracts/bus-status.js';
export {
  HANDLER_RULES,
  type Listener,
  type SubscriptionOptions,
} from './listeners/subscription.js';

// For waits on a source other than a bus, such as the test recorder, and for explaining a failed
// wait.
export { first, type WaitGoal } from './waits/goals.js';
export { type Condition, conditionsOf, satisfies, valueAt } from './waits/match.js';
export { type EarlierEvents, startWait, type Wait, type WaitSource } from './waits/wait.js';
export type { WaitAndStreamTable } from './waits/wait-and-stream-table.js';

// For ORM integrations that track transactions.
export type { TransactionControl } from './bus/bus-control.js';
export { withoutEndedScopes, type TransactionScope } from './transactions/scope.js';
export type { Transaction } from './transactions/transaction.js';

// For transports, which carry events between processes.
export { backoff, delayAfter, type RetryPolicy } from './contracts/retry-policy.js';
export {
  type DatabaseTransaction,
  OUTBOX,
  type Outbox,
  type OutgoingEvent,
} from './contracts/outbox.js';
export { copyArguments } from './publishing/copy.js';
export type { Audience, BusInbox, GroupCall } from './contracts/transport.js';

// For giving decorators and the recorder the same type checks as the bus's own methods.
export type { SupportedEmitter } from './types/emitters.js';
export type { FlowChecks } from './types/flow-options.js';
export type { UntypedEvents } from './types/names.js';
export type { HandlerOptions, ListenerFor, VerifiedOptions } from './types/options.js';
export type { PlausibleSelector } from './types/selector.js';
export type {
  Fits,
  InferOnly,
  Opaque,
  Refusal,
  SelectorOption,
  Suggesting,
  Verified,
  UnlessGeneric,
} from './types/verdicts.js';
export type { Taken } from './types/wait-options.js';
