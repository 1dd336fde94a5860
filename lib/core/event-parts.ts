import type { Activity } from './delivery/work-tracker.js';
import type { CycleGuard } from './delivery/cycle-guard.js';
import type { Dispatcher } from './delivery/dispatcher.js';
import type { Pipeline } from './emitting/pipeline.js';
import type { Flow } from './flow/flow-control-factory.js';
import type { Hooks } from './observing/bus-hooks.js';
import type { EmitterBridge } from './joining/emitter-bridge.js';
import type { Status } from './contracts/bus-status.js';
import type { ListenerTable } from './listeners/listener-table.js';
import type { Memory } from './waits/retained-events.js';
import type { Schemas } from './emitting/schemas.js';
import type { Transactions } from './transactions/transactions.js';
import type { WatchTable } from './waits/watch-table.js';

/** The parts that an event passes. What is built on them picks those that it needs. */
export interface EventParts {
  readonly status: Status;
  readonly hooks: Hooks;
  readonly schemas: Schemas;
  readonly memory: Memory;
  readonly transactions: Transactions;
  readonly bridge: EmitterBridge | undefined;
  readonly listeners: ListenerTable;
  readonly watchers: WatchTable;
  readonly activity: Activity;
  readonly flow: Flow;
  readonly guard: CycleGuard;
  readonly dispatcher: Dispatcher;
  readonly pipeline: Pipeline;
  readonly aggregateErrors: boolean;
}
