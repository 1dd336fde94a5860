import { envelopeOf, type Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { isStarting, type BusStatus } from '../contracts/bus-status.js';
import type { RetainedEvents } from './retained-events.js';
import type { CallSite } from '../support/call-site.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';
import { Wait, type WaitSource } from './wait.js';
import type { WaitAndStreamTable } from './wait-and-stream-table.js';
import type { BaseWatcher } from './watch.js';

/** The `WaitSource` of a bus: supplies the bus's events and state to waits and streams. */
export class BusWaitSource implements WaitSource {
  constructor(
    readonly watchers: WaitAndStreamTable,
    readonly retainedEvents: RetainedEvents<unknown>,
    readonly waitTimeout: number | undefined,
    private readonly status: BusStatus,
    private readonly hooks: BusHooks,
    private readonly transactions: TransactionManager,
  ) {}

  get monitor(): WaitSource['monitor'] {
    return isStarting(this.status) ? this.status.host.monitor : undefined;
  }

  closeIfLate(watch: BaseWatcher): void {
    const { state } = this.status;
    if (state === 'ending' || state === 'closed') watch.close();
    else if (state === 'closing' && !(watch instanceof Wait)) watch.close();
  }

  reject(name: Name, reason: unknown): void {
    this.retainedEvents.reject(name, reason);
    this.watchers.refuse(name, reason);
    this.hooks.notifyObservers((observer) => observer.rejected?.(name, reason));
  }

  explain(parts: readonly Name[], _match: unknown, site: CallSite): string {
    const { state, host } = this.status;
    const opening = state === 'starting' ? ' The app is still starting.' : '';
    const advice = isStarting(this.status) ? ` ${host.adviceFor(site)}` : '';
    return opening + advice + this.transactions.explain(parts);
  }

  reportLate(error: unknown, parts: readonly Name[]): void {
    this.hooks.report(error, { event: envelopeOf(parts[0]!, []), handler: 'trigger' });
  }
}
