import { membersOf } from '../delivery/groups.js';
import type { Args } from '../envelope.js';
import type { EventParts } from '../event-parts.js';
import type { Subscription } from '../listeners/subscription.js';
import { covers } from '../selector.js';
import { Arrival, endOf } from './arrival.js';
import type {
  Audience,
  BusInbox,
  GroupCall,
  TransportEvent,
  TransportResult,
} from './transport.js';

const HANDLED: TransportResult = { status: 'handled' };

/** Brings published events into the bus. */
export class Inbox implements BusInbox {
  constructor(
    private readonly parts: EventParts,
    private readonly groupsAreRemote: boolean,
  ) {}

  get bus(): string {
    return this.parts.status.host.busName;
  }

  get starting(): boolean {
    return this.parts.status.state === 'building';
  }

  get isWatched(): boolean {
    return this.parts.watchers.inUse.on;
  }

  matches(selector: string, name: string): boolean {
    return covers(selector, name);
  }

  wants(name: string): boolean {
    const { listeners, pipeline } = this.parts;
    const isOutside = ({ options }: Subscription): boolean => options.group === undefined;
    return listeners.route(name).some(isOutside) || pipeline.hasReceiverFor(name);
  }

  broadcast(event: TransportEvent, audience?: Audience): Promise<void> {
    return this.dispatch(event, this.parts.schemas.parse(event.name, event.args), audience);
  }

  /** `broadcast`, for arguments that have been validated. */
  async dispatch(event: TransportEvent, args: Args, audience: Audience = 'all'): Promise<void> {
    const arrival = new Arrival(event, args, this.groupsAreRemote, audience);
    try {
      this.parts.pipeline.send(arrival);
    } catch (error) {
      this.parts.dispatcher.report(error, 'publish()', arrival);
    }
    if (arrival.pending.length > 0) await Promise.all(arrival.pending);
  }

  async deliver(
    group: string,
    event: TransportEvent,
    handler?: string,
    handle?: GroupCall,
  ): Promise<TransportResult> {
    const { listeners, dispatcher, schemas, activity } = this.parts;
    const members = membersOf(group, listeners.route(event.name));
    if (members.length === 0) return { status: 'absent' };
    let args: Args;
    try {
      args = schemas.parse(event.name, event.args);
    } catch (error) {
      this.report(error, event);
      return { status: 'invalid', error };
    }
    const named = members.filter((member) => member.handler === handler);
    const arrived = { name: event.name, args, delivery: event };
    const [call] = dispatcher.choose(named.length > 0 ? named : members, arrived);
    if (call === undefined) return HANDLED;
    dispatcher.admit(call);
    if (call.state === 'pending') {
      const abandon = (): void => activity.end(call.work!);
      if (handle !== undefined) Object.assign(handle, { handler: call.handler, abandon });
      await endOf(call);
    }
    return call.isReported
      ? { status: 'failed', error: call.result, handler: call.handler }
      : HANDLED;
  }

  warn(message: string): void {
    this.parts.hooks.log.warn(message);
  }

  report(error: unknown, event?: Pick<TransportEvent, 'name' | 'id'>): void {
    const delivery = event && { id: event.id, attempt: 1 };
    const about = { name: event?.name ?? '**', args: [], delivery };
    this.parts.dispatcher.report(error, 'transport', about);
  }
}
