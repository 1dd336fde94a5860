import { membersOf } from '../delivery/group-balancer.js';
import type { Args } from '../common/envelope.js';
import type { BusStatus } from '../contracts/bus-status.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { SchemaValidator } from '../emitting/schema-validator.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import type { WaitAndStreamTable } from '../waits/wait-and-stream-table.js';
import type { Pipeline } from '../emitting/pipeline.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { WorkTracker } from '../delivery/work-tracker.js';
import type { Route } from '../listeners/listener-table.js';
import type { Subscription } from '../listeners/subscription.js';
import { covers } from '../common/selector.js';
import { keyOf } from '../flow/key.js';
import { IncomingEvent, whenSettled } from './incoming-event.js';
import type {
  Audience,
  BusInbox,
  GroupCall,
  TransportEvent,
  TransportResult,
} from '../contracts/transport.js';

const HANDLED: TransportResult = { status: 'handled' };

/** The bus components that `Inbox` uses. */
interface InboxDependencies {
  readonly status: BusStatus;
  readonly hooks: BusHooks;
  readonly schemas: SchemaValidator;
  readonly listeners: ListenerTable;
  readonly watchers: WaitAndStreamTable;
  readonly pipeline: Pipeline;
  readonly dispatcher: Dispatcher;
  readonly workTracker: WorkTracker;
}

/**
 * Receives published events, from the transport or from a local `publish`, and delivers them on
 * this bus.
 */
export class Inbox implements BusInbox {
  constructor(
    private readonly dependencies: InboxDependencies,
    private readonly groupsAreRemote: boolean,
  ) {}

  get bus(): string {
    return this.dependencies.status.host.busName;
  }

  get starting(): boolean {
    return this.dependencies.status.state === 'building';
  }

  get isBeforeAppReady(): boolean {
    return this.starting || this.dependencies.status.state === 'starting';
  }

  get isWatched(): boolean {
    return this.dependencies.watchers.inUse.on;
  }

  matches(selector: string, name: string): boolean {
    return covers(selector, name);
  }

  wants(name: string): boolean {
    const { listeners, pipeline } = this.dependencies;
    const isUngrouped = ({ options }: Subscription): boolean => options.group === undefined;
    return listeners.route(name).some(isUngrouped) || pipeline.hasReceiverFor(name);
  }

  broadcast(event: TransportEvent, audience?: Audience): Promise<void> {
    return this.dispatch(event, this.dependencies.schemas.parse(event.name, event.args), audience);
  }

  /** Like `broadcast`, for arguments that are already validated. */
  async dispatch(event: TransportEvent, args: Args, audience: Audience = 'all'): Promise<void> {
    const incoming = new IncomingEvent(event, args, this.groupsAreRemote, audience);
    try {
      this.dependencies.pipeline.send(incoming);
    } catch (error) {
      this.dependencies.dispatcher.report(error, 'publish()', incoming);
    }
    if (incoming.pending.length > 0) await Promise.all(incoming.pending);
  }

  async deliver(
    group: string,
    event: TransportEvent,
    handler?: string,
    handle?: GroupCall,
  ): Promise<TransportResult> {
    const { dispatcher, schemas, workTracker } = this.dependencies;
    const members = this.candidates(group, event.name, handler);
    if (members.length === 0) return { status: 'absent' };
    let args: Args;
    try {
      args = schemas.parse(event.name, event.args);
    } catch (error) {
      this.report(error, event);
      return { status: 'invalid', error };
    }
    const isRetriedByTransport = handle !== undefined;
    const arrived = {
      name: event.name,
      args,
      delivery: event,
      hasTransportBackpressure: true,
      isRetriedByTransport,
    };
    const [call] = dispatcher.choose(members, arrived);
    if (call === undefined) return HANDLED;
    dispatcher.admit(call);
    if (handle !== undefined) handle.retry = call.subscription.options.retry;
    if (call.state === 'pending') {
      const abandon = (): void => workTracker.end(call.work!);
      const hasOwnTimeout = call.subscription.options.timeout !== undefined;
      if (handle !== undefined)
        Object.assign(handle, { handler: call.handler, hasOwnTimeout, abandon });
      await whenSettled(call);
    }
    return call.isReported
      ? { status: 'failed', error: call.result, handler: call.handler }
      : HANDLED;
  }

  attemptsOf(group: string, name: string, handler: string | undefined, otherwise: number): number {
    const members = this.candidates(group, name, handler);
    const attempts = members.map(({ options }) => options.retry?.attempts ?? otherwise);
    return members.length > 0 ? Math.max(...attempts) : otherwise;
  }

  capacityOf(group: string, selectors: readonly string[]): number {
    // With `key`, `concurrency` limits the calls of each key, and not the total.
    const limits = this.membersFor(group, selectors).map(({ options }) =>
      options.key === undefined ? (options.concurrency ?? Infinity) : Infinity,
    );
    return limits.reduce((sum, limit) => sum + limit, 0);
  }

  hasKey(group: string, selectors: readonly string[]): boolean {
    return this.membersFor(group, selectors).some(hasKeyOption);
  }

  keyOf(group: string, { name, args }: TransportEvent): string | undefined {
    const member = this.candidates(group, name, undefined).find(hasKeyOption);
    if (member === undefined) return undefined;
    try {
      const event = { name, args: this.dependencies.schemas.parse(name, args) };
      return String(keyOf({ event, handler: member.handler }, member.options));
    } catch {
      // The schema or the key function fails again at delivery, which reports the error.
      return undefined;
    }
  }

  countFailure(handler: string): void {
    this.dependencies.dispatcher.failureCounts.add(handler);
  }

  warn(message: string): void {
    this.dependencies.hooks.log.warn(message);
  }

  report(error: unknown, event?: Pick<TransportEvent, 'name' | 'id'>): void {
    const delivery = event && { id: event.id, attempt: 1 };
    const about = { name: event?.name ?? '**', args: [], delivery };
    this.dependencies.dispatcher.report(error, 'transport', about);
  }

  private membersFor(group: string, selectors: readonly string[]): Subscription[] {
    const { listeners } = this.dependencies;
    return [...new Set(selectors.flatMap((part) => membersOf(group, listeners.query(part))))];
  }

  /**
   * Returns the listeners in a consumer group that subscribe to the event `name`. If `handler`,
   * such as `Mail.confirm`, identifies one of those listeners, returns only that listener.
   */
  private candidates(group: string, name: string, handler: string | undefined): Route {
    const members = membersOf(group, this.dependencies.listeners.route(name));
    const named =
      handler === undefined ? [] : members.filter((member) => member.handler === handler);
    return named.length > 0 ? named : members;
  }
}

function hasKeyOption({ options }: Subscription): boolean {
  return options.key !== undefined;
}
