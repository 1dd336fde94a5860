import { type BusOptions, HOST } from './bus-options.js';
import { debugObserver } from '../observing/debug.js';
import { WorkTracker } from '../delivery/work-tracker.js';
import { CycleGuard } from '../delivery/cycle-guard.js';
import { Dispatcher } from '../delivery/dispatcher.js';
import { ExternalEmitterEmission, type Emission } from '../emitting/emission.js';
import { EventEmitter2Emit } from '../emitting/event-emitter2-emit.js';
import { Pipeline } from '../emitting/pipeline.js';
import {
  retentionStep,
  observerStep,
  validationStep,
  watchStep,
} from '../emitting/pipeline-steps.js';
import { FlowControlFactory } from '../flow/flow-control-factory.js';
import { BusHooks } from '../observing/bus-hooks.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import { isEventEmitter2, EventEmitter2Bridge } from '../joining/event-emitter2-bridge.js';
import { GenericEmitterBridge } from '../joining/generic-emitter-bridge.js';
import { Lifecycle } from '../lifecycle/lifecycle.js';
import {
  willReachUnboundHandler,
  NO_APP,
  type BusState,
  type BusStatus,
} from '../contracts/bus-status.js';
import { ListenerTable } from '../listeners/listener-table.js';
import { RetainedEvents } from '../waits/retained-events.js';
import { DelayedEvents } from '../publishing/delayed-events.js';
import { Inbox } from '../publishing/inbox.js';
import { TransportLink } from '../publishing/transport-link.js';
import { Publisher } from '../publishing/publisher.js';
import { SchemaValidator } from '../emitting/schema-validator.js';
import { listParts } from '../common/selector.js';
import { holdStep } from '../emitting/hold-step.js';
import { TransactionManager } from '../transactions/transaction-manager.js';
import { BusWaitSource } from '../waits/bus-wait-source.js';
import { WaitAndStreamTable } from '../waits/wait-and-stream-table.js';

/**
 * The components of a bus. Only the two facades, `TypedEventBus` and `BusControl`, see all of them.
 */
export interface BusComponents {
  readonly status: BusStatus;
  readonly hooks: BusHooks;
  readonly retainedEvents: RetainedEvents<Emission>;
  readonly transactions: TransactionManager;
  readonly bridge: EmitterBridge | undefined;
  readonly listeners: ListenerTable;
  readonly watchers: WaitAndStreamTable;
  readonly workTracker: WorkTracker;
  readonly flowControlFactory: FlowControlFactory;
  readonly guard: CycleGuard;
  readonly dispatcher: Dispatcher;
  readonly pipeline: Pipeline;
  readonly aggregateErrors: boolean;
  readonly waits: BusWaitSource;
  readonly link: TransportLink;
  readonly publisher: Publisher;
  readonly lifecycle: Lifecycle;
}

/**
 * Builds and connects the components of a bus. Most components receive their dependencies as
 * constructor arguments. A component that needs one that is built later reaches it through a
 * callback, as the emitter bridge reaches the pipeline.
 */
export function createComponents(options: BusOptions): BusComponents {
  const { emitter, around, debug, transport, [HOST]: host } = options;
  const { suppressErrors = false, aggregateErrors = true } = options;
  const retain = listParts(options.retain ?? [], 'retain');
  const status = { state: 'running' as BusState, awaitsHandlers: false, host: NO_APP };
  const schemas = new SchemaValidator(options.schemas ?? {});
  const hooks = new BusHooks(NO_APP.log, options.onError);
  if (around) hooks.add({ around });
  if (debug) hooks.add(debugObserver(hooks, debug));
  const retainedEvents = new RetainedEvents<Emission>(retain, hooks);
  const transactions = new TransactionManager(status, hooks);

  const bridge: EmitterBridge | undefined = isEventEmitter2(emitter)
    ? new EventEmitter2Bridge(emitter, retain, {
        wants: (name): boolean =>
          listeners.route(name).length > 0 || watchers.has(name) || retainedEvents.keeps(name),
        receive: (name, args, origin): Promise<unknown> =>
          new EventEmitter2Emit(components, name, args, false).relay(origin),
        track: (listener, event) => void dispatcher.deliver([listener], event),
      })
    : emitter === undefined
      ? undefined
      : new GenericEmitterBridge(emitter, retain, (name, ...args) => {
          pipeline.send(new ExternalEmitterEmission(name, args));
        });
  bridge?.open();

  const watchers = new WaitAndStreamTable(bridge, hooks);
  const waits = new BusWaitSource(
    watchers,
    retainedEvents,
    options.waitTimeout,
    status,
    hooks,
    transactions,
  );

  const listeners = new ListenerTable(bridge, hooks);
  const workTracker = new WorkTracker();
  const guard = new CycleGuard();
  const dispatcher = new Dispatcher(listeners, hooks, workTracker, guard, suppressErrors);
  const flowControlFactory = new FlowControlFactory(
    status,
    hooks,
    workTracker,
    transactions,
    (error, { handler, event, batch }) => dispatcher.report(error, handler, event, batch),
  );

  // Every event passes through these steps, top to bottom, before it reaches the listeners. A new
  // feature that inspects, changes or holds events belongs in this list.
  const steps = [
    validationStep(schemas),
    holdStep(transactions, {
      reachesUnboundHandler: (name) => willReachUnboundHandler(status, name),
      isWatched: (name) => watchers.has(name) || bridge?.hasForeignListeners(name) === true,
      send: (emission) => void pipeline.send(emission),
    }),
    observerStep(hooks),
    retentionStep(retainedEvents, status),
    watchStep(watchers),
  ];
  const pipeline = new Pipeline(steps, listeners, dispatcher, workTracker, guard, bridge, status);
  const inbox = new Inbox(
    { status, hooks, schemas, listeners, watchers, pipeline, dispatcher, workTracker },
    transport !== undefined,
  );
  const link = new TransportLink(transport, inbox, status);
  const delayedEvents = new DelayedEvents((error, event) =>
    dispatcher.report(error, 'publish()', event),
  );
  const publisher = new Publisher(
    { status, hooks, schemas, transactions, dispatcher, workTracker, delayedEvents },
    inbox,
    link,
    options.headers,
  );
  listeners.onGroupChange = (...change) => link.updateMembership(...change);
  const lifecycle = new Lifecycle(status, {
    hooks,
    retainedEvents,
    transactions,
    bridge,
    listeners,
    watchers,
    workTracker,
    flowControlFactory,
    dispatcher,
    link,
    delayedEvents,
  });
  const components: BusComponents = {
    status,
    hooks,
    retainedEvents,
    transactions,
    bridge,
    listeners,
    watchers,
    workTracker,
    flowControlFactory,
    guard,
    dispatcher,
    pipeline,
    aggregateErrors,
    waits,
    link,
    publisher,
    lifecycle,
  };

  if (host) lifecycle.attachToApp(host);
  for (const part of retain) hooks.checkSelector(part);
  link.connect();
  return components;
}
