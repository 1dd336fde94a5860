import type { Engine } from '../engine.js';
import type { Args } from '../envelope.js';
import { SKIPPED } from '../listeners/dispatcher.js';
import { membersOf } from '../listeners/groups.js';
import type { Route } from '../listeners/listener-table.js';
import type { Subscription } from '../listeners/subscription.js';
import { covers } from '../selector.js';
import { isThenable } from '../support/values.js';
import type { TransportEvent, TransportInbox, TransportResult } from './transport.js';

const HANDLED: TransportResult = { status: 'handled' };

/** Brings published events into the bus. */
export class Inbox implements TransportInbox {
  constructor(private readonly engine: Engine) {}

  get bus(): string {
    return this.engine.host.busName;
  }

  get starting(): boolean {
    return !this.engine.host.bound;
  }

  matches(selector: string, name: string): boolean {
    return covers(selector, name);
  }

  wants(name: string): boolean {
    const { listeners, watchers, memory, hooks, bridge } = this.engine;
    return (
      listeners.route(name).some(({ options }) => options.group === undefined) ||
      watchers.has(name) ||
      memory.keeps(name) ||
      hooks.observesEmits ||
      bridge !== undefined
    );
  }

  broadcast(event: TransportEvent): Promise<void> {
    return this.dispatch(event, this.engine.validate(event.name, event.args));
  }

  /** `broadcast`, for arguments that have been validated. */
  async dispatch(event: TransportEvent, args: Args): Promise<void> {
    const running: Promise<unknown>[] = [];
    const callAll = (route: Route): boolean => {
      let taken = false;
      for (const subscription of route) {
        const result = this.call(subscription, event, args);
        if (result instanceof Promise) running.push(result);
        taken ||= result !== undefined;
      }
      // An "error" that only a group listens to is delivered separately, and so is not unheard.
      return taken || this.engine.listeners.route(event.name).some(({ options }) => options.group);
    };
    try {
      this.engine.send(event.name, args, { callAll }, event);
    } catch (error) {
      this.engine.dispatcher.report(error, 'publish()', event.name, args, event);
    }
    if (running.length > 0) await Promise.all(running);
  }

  async deliver(group: string, event: TransportEvent, handler?: string): Promise<TransportResult> {
    const { listeners, dispatcher } = this.engine;
    const members = membersOf(group, listeners.route(event.name));
    if (members.length === 0) return { status: 'absent' };
    let args: Args;
    try {
      args = this.engine.validate(event.name, event.args);
    } catch (error) {
      this.report(error, event);
      return { status: 'invalid', error };
    }
    const named = members.filter((member) => member.handler === handler);
    const member = dispatcher.groups.pick(named.length > 0 ? named : members, args);
    return (member && this.call(member, event, args)) ?? HANDLED;
  }

  report(error: unknown, event?: Pick<TransportEvent, 'name' | 'id'>): void {
    const delivery = event && { id: event.id, attempt: 1 };
    this.engine.dispatcher.report(error, 'transport', event?.name ?? '**', [], delivery);
  }

  /** Calls a listener and says how it went, or `undefined` if it passed on the event. */
  private call(
    subscription: Subscription,
    event: TransportEvent,
    args: Args,
  ): TransportResult | Promise<TransportResult> | undefined {
    const { dispatcher } = this.engine;
    const failed = (error: unknown): TransportResult => {
      const { handler } = subscription;
      dispatcher.report(error, handler, event.name, args, event);
      return { status: 'failed', error, handler };
    };
    try {
      const result = dispatcher.call(subscription, event.name, args, event);
      if (result === SKIPPED) return undefined;
      if (!isThenable(result)) return HANDLED;
      return new Promise((resolve) => {
        const onValue = (): void => resolve(HANDLED);
        dispatcher.track(result, subscription, event.name, onValue, (error) =>
          resolve(failed(error)),
        );
      });
    } catch (error) {
      return failed(error);
    }
  }
}
