import { AsyncResource } from 'node:async_hooks';
import { deferred } from '../../support/helpers.js';
import type { BeginStep, EmitStep, EndStep } from './generator.js';
import { at } from './pick.js';

interface OpenTransaction {
  /** The async context of the transaction's callback. */
  scope: AsyncResource;
  isOfDatabase: boolean;
  end(fails: boolean): void;
}

/** A lazy thenable, which starts on then() like a query builder. */
const lazily = (start: () => unknown) => ({
  then: (resolve, reject) => void Promise.resolve(start()).then(resolve, reject),
});

/**
 * Callbacks for withoutTransaction(). A thenable that is returned without being awaited starts in
 * the caller's context.
 */
const WORKS = {
  'at once': (action) => action(),
  'after an await': (action) => Promise.resolve().then(action),
  'awaits a thenable': async (action) => await lazily(action),
  'returns a thenable': lazily,
};

async function onRunner(runner, work: () => unknown) {
  // Without this await, the caller would be in the transaction too.
  await runner.connect();
  await runner.startTransaction();
  try {
    const result = await work();
    await runner.commitTransaction();
    return result;
  } catch (error) {
    await runner.rollbackTransaction();
    throw error;
  } finally {
    await runner.release();
  }
}

/** Begins and ends a program's transactions, and runs steps inside the open transactions. */
export class TransactionPlayer {
  private readonly open: OpenTransaction[] = [];

  constructor(
    private readonly bus: any,
    private readonly dataSource: any,
  ) {}

  get areOpen() {
    return this.open.length > 0;
  }

  within({ within, without }: BeginStep | EmitStep, action: () => void) {
    const take = async () =>
      without ? await this.bus.withoutTransaction(() => WORKS[without](action)) : action();
    const transaction = at(this.open, within);
    void (transaction ? transaction.scope.runInAsyncScope(take) : take());
  }

  /**
   * Begins a transaction. The promise settles with the transaction, after the matching `end` step.
   */
  begin({ style, independent, isLazy }: BeginStep): Promise<unknown> {
    const { bus, dataSource } = this;
    const isOfDatabase = dataSource !== undefined && style !== 'bus';
    const { promise, resolve, reject } = deferred();
    const end = (fails: boolean) => (fails ? reject(new Error('rolled back')) : resolve());
    const start = () => {
      this.open.push({ scope: new AsyncResource('transaction'), isOfDatabase, end });
      return promise.then(() => 'its result');
    };
    const work = isLazy ? () => lazily(start) : start;
    if (!isOfDatabase) return bus.transaction(work, { independent });
    if (style === 'callback') return dataSource.transaction(work);
    return onRunner(dataSource.createQueryRunner(), work);
  }

  end({ index, fails }: EndStep) {
    let transaction = at(this.open, index);
    if (!transaction) return;
    // On one connection, only the innermost savepoint can end.
    if (transaction.isOfDatabase)
      transaction = this.open.filter((each) => each.isOfDatabase).at(-1);
    this.open.splice(this.open.indexOf(transaction), 1);
    transaction.end(fails);
  }
}
