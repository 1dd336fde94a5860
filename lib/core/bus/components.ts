import { type BusOptions, HOST } from './bus-options.js';
import { debugObserver } from '../observing/debug.js';
import { Activity } from '../delivery/work-tracker.js';
import { CycleGuard } from '../delivery/cycle-guard.js';
import { Dispatcher } from '../delivery/dispatcher.js';
import { DirectEmit, type Emission } from '../emitting/emission.js';
import { JoinedEmit } from '../emitting/event-emitter2-emit.js';
import { Pipeline } from '../emitting/pipeline.js';
import { memoryStep, observerStep, validationStep, watchStep } from '../emitting/pipeline-steps.js';
import { Flow } from '../flow/flow-control-factory.js';
import { Hooks } from '../observing/bus-hooks.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import { canJoinFully, FullBridge } from '../joining/event-emitter2-bridge.js';
import { PlainBridge } from '../joining/generic-emitter-bridge.js';
import { Lifecycle } from '../lifecycle/lifecycle.js';
import { isOwedToHandlers, NO_APP, type State, type Status } from '../contracts/bus-status.js';
import { ListenerTable } from '../listeners/listener-table.js';
import { Memory } from '../waits/retained-events.js';
import { Inbox } from '../publishing/inbox.js';
import { TransportLink } from '../publishing/transport-link.js';
import { Publisher } from '../publishing/publisher.js';
import { Schemas } from '../emitting/schemas.js';
import { listParts } from '../common/selector.js';
import { holdStep } from '../emitting/hold-step.js';
import { Transactions } from '../transactions/transactions.js';
import { BusWaits } from '../waits/bus-waits.js';
import { WatchTable } from '../waits/watch-table.js';

/** What a bus is made of. Only its two fronts, `TypedEventBus` and `BusControl`, see all of it. */
export interface Parts {
  readonly status: Status;
  readonly hooks: Hooks;
  readonly memory: Memory<Emission>;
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
  readonly waits: BusWaits;
  readonly link: TransportLink;
  readonly publisher: Publisher;
  readonly lifecycle: Lifecycle;
}

/** Builds the parts of a bus. Each is given only what was built before it. */
export function assemble(options: BusOptions): Parts {
  const { emitter, around, debug, transport, [HOST]: host } = options;
  const { suppressErrors = false, aggregateErrors = true } = options;
  const retain = listParts(options.retain ?? [], 'retain');
  const status = { state: 'running' as State, awaitsHandlers: false, host: NO_APP };
  const schemas = new Schemas(options.schemas ?? {});
  const hooks = new Hooks(NO_APP.log, options.onError);
  if (around) hooks.add({ around });
  if (debug) hooks.add(debugObserver(hooks, debug));
  const memory = new Memory<Emission>(retain, hooks);
  const transactions = new Transactions(status, hooks);

  const bridge: EmitterBridge | undefined = canJoinFully(emitter)
    ? new FullBridge(emitter, retain, {
        wants: (name): boolean =>
          listeners.route(name).length > 0 || watchers.has(name) || memory.keeps(name),
        receive: (name, args, origin): Promise<unknown> =>
          new JoinedEmit(components, name, args, false).relay(origin),
        track: (listener, event) => void dispatcher.deliver([listener], event),
      })
    : emitter === undefined
      ? undefined
      : new PlainBridge(emitter, retain, (name, ...args) => {
          pipeline.send(new DirectEmit(name, args));
        });
  bridge?.open();

  const watchers = new WatchTable(bridge, hooks);
  const waits = new BusWaits(watchers, memory, options.waitTimeout, status, hooks, transactions);

  const listeners = new ListenerTable(bridge, hooks);
  const activity = new Activity();
  const guard = new CycleGuard();
  const dispatcher = new Dispatcher(listeners, hooks, activity, guard, suppressErrors);
  const flow = new Flow(status, hooks, activity, transactions, (error, { handler, event, batch }) =>
    dispatcher.report(error, handler, event, batch),
  );

  // An event's way, top to bottom. A new feature that has a say in it is a step in this list.
  const steps = [
    validationStep(schemas),
    holdStep(transactions, {
      isOwed: (name) => isOwedToHandlers(status, name),
      isWatched: (name) => watchers.has(name) || bridge?.hasOthers(name) === true,
      send: (emission) => void pipeline.send(emission),
    }),
    observerStep(hooks),
    memoryStep(memory, status),
    watchStep(watchers),
  ];
  const pipeline = new Pipeline(steps, listeners, dispatcher, activity, guard, bridge, status);
  const inbox = new Inbox(
    { status, hooks, schemas, listeners, watchers, pipeline, dispatcher, activity },
    transport !== undefined,
  );
  const link = new TransportLink(transport, inbox, status);
  const publisher = new Publisher(
    { status, hooks, schemas, transactions, dispatcher, activity },
    inbox,
    link,
    options.headers,
  );
  listeners.onGroupChange = (...change) => link.enrol(...change);
  const lifecycle = new Lifecycle(status, {
    hooks,
    memory,
    transactions,
    bridge,
    listeners,
    watchers,
    activity,
    flow,
    dispatcher,
    link,
  });
  const components: Parts = {
    status,
    hooks,
    memory,
    transactions,
    bridge,
    listeners,
    watchers,
    activity,
    flow,
    guard,
    dispatcher,
    pipeline,
    aggregateErrors,
    waits,
    link,
    publisher,
    lifecycle,
  };

  if (host) lifecycle.enlist(host);
  for (const part of retain) hooks.checkSelector(part);
  link.connect();
  return components;
}
