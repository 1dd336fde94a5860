import type { Name } from '../envelope.js';
import { TypedEventsError } from '../errors.js';
import type { Hooks } from '../hooks.js';
import { contextTypeOf, type Status } from '../lifecycle/status.js';
import { Activity } from '../delivery/activity.js';
import { BOOLEAN, check, checkOptions, FUNCTION } from '../option-rules.js';
import type { AsyncContext } from '../support/platform.js';
import { Switch } from '../support/switch.js';
import { isThenable } from '../support/values.js';
import { type Held, Transaction } from './transaction.js';

/** `transaction`: knows which one the calling code is in, and releases or drops what each holds. */
export class Transactions {
  readonly inUse = new Switch();
  /** Those that hold something. Shutdown waits for them, and `idle` does not. */
  readonly activity = new Activity();
  /** On only while a transaction is open, since each one that is on slows every promise in the process. */
  private context: AsyncContext<Transaction> | undefined = undefined;
  private open = 0;

  constructor(
    private readonly status: Status,
    private readonly hooks: Hooks,
  ) {}

  /** The open transaction that the calling code is in, if any. */
  get current(): Transaction | undefined {
    let transaction = this.open > 0 ? this.context!.getStore() : undefined;
    while (transaction !== undefined && transaction.state !== 'open')
      transaction = transaction.parent;
    return transaction;
  }

  async run(work: () => unknown, options?: { independent?: unknown }): Promise<unknown> {
    check(work, FUNCTION, '"work" of transaction()');
    checkOptions(options, { independent: BOOLEAN }, 'transaction()');
    const context = (this.context ??= this.createContext());
    const transaction = new Transaction(options?.independent ? undefined : this.current);
    return this.activity.trace(async () => {
      let state: Transaction['state'] = 'rolled back';
      this.inUse.set(++this.open > 0);
      try {
        const result = await context.run(transaction, work);
        state = 'committed';
        return result;
      } finally {
        transaction.state = state;
        this.inUse.set(--this.open > 0);
        // Outside any transaction around this one, which must not hold the follow-ups.
        await context.run(undefined, () => this.conclude(transaction));
        if (transaction.work) this.activity.end(transaction.work);
        if (this.open === 0) context.disable();
      }
    });
  }

  /** Only inside a transaction. */
  hold(item: Held): void {
    const transaction = this.current!;
    transaction.hold(item);
    this.track(transaction);
    this.hooks.tell((observer) => observer.held?.('hold', item.event));
  }

  /** Why a wait of the calling code may be in vain, for a message, or `''`. */
  explain(parts: readonly Name[]): string {
    return [...(this.current?.lineage() ?? [])].some((transaction) => transaction.holds(parts))
      ? ' The transaction that this wait is in holds such an event until it commits. Wait after ' +
          'transaction() has resolved, or use emitAsync(), which runs at once.'
      : '';
  }

  private createContext(): AsyncContext<Transaction> {
    const Context = contextTypeOf(this.status);
    if (Context !== undefined) return new Context();
    throw new TypedEventsError(
      'transaction() is not available here: it needs AsyncLocalStorage, which a bus finds in a ' +
        'Nest app and on Node 20.16 or later. Emit after the commit instead.',
    );
  }

  private track(transaction: Transaction): void {
    const name = transaction.first?.event.name;
    if (name === undefined) return;
    transaction.work ??= this.activity.begin({ name, handler: 'transaction()' });
  }

  /** A nested one may end after its parent, and then shares that one's fate. */
  private async conclude(transaction: Transaction): Promise<void> {
    const decider = [...transaction.lineage()].find(({ state }) => state !== 'committed');
    if (decider?.state === 'open') {
      transaction.handTo(decider);
      return this.track(decider);
    }
    const accepted: Promise<unknown>[] = [];
    for (const { event, handler, release } of transaction.take()) {
      this.hooks.tell((observer) => observer.held?.(decider ? 'drop' : 'release', event));
      if (decider) continue;
      // The work is committed, so its caller must not be told that it failed.
      const report = (error: unknown): void => this.hooks.report(error, { event, handler });
      try {
        const result = release();
        if (isThenable(result)) accepted.push(Promise.resolve(result).catch(report));
      } catch (error) {
        report(error);
      }
    }
    await Promise.all(accepted);
  }
}
