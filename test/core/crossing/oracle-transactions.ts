import { AsyncLocalStorage } from 'node:async_hooks';

interface Transaction {
  parent: Transaction | undefined;
  state: 'open' | 'committed' | 'rolled back';
  held: { order: number; release(): void }[];
}

/** The current transaction. 'database' stands for the connection's innermost open savepoint. */
const context = new AsyncLocalStorage<Transaction | 'database' | undefined>();

const begin = (parent: Transaction | undefined): Transaction => ({
  parent,
  state: 'open',
  held: [],
});

/**
 * A reference model of which transaction holds an event, and when the event is released or
 * dropped.
 */
export class OracleTransactions {
  /**
   * The stack of the single database connection: the open transaction, followed by any savepoints.
   */
  private readonly levels: Transaction[] = [];
  private clock = 0;

  /**
   * A model of a DataSource under followTransactions(). A database transaction nests only in
   * another database transaction, never in bus.transaction().
   */
  readonly dataSource = {
    transaction: (work) => {
      this.levels.push(begin(this.levels.at(-1)));
      return this.decide('database', work, () => this.levels.pop());
    },
    createQueryRunner: () => ({
      connect() {},
      startTransaction: () => {
        this.levels.push(begin(this.levels.at(-1)));
        context.enterWith('database');
      },
      commitTransaction: () => this.end(this.levels.pop(), 'committed'),
      rollbackTransaction: () => this.end(this.levels.pop(), 'rolled back'),
      release() {},
    }),
  };

  run(work, { independent }) {
    const transaction = begin(independent ? undefined : this.current);
    return this.decide(transaction, work, () => transaction);
  }

  runOutside(work) {
    return context.run(undefined, work);
  }

  afterCommit(release: () => void) {
    if (this.current) this.current.held.push({ order: ++this.clock, release });
    else release();
  }

  private get current() {
    const place = context.getStore();
    return place === 'database' ? this.levels.at(-1) : place;
  }

  private async decide(place: Transaction | 'database', work, ending: () => Transaction) {
    let result: unknown;
    try {
      result = await context.run(place, async () => await work());
    } catch (error) {
      this.end(ending(), 'rolled back');
      throw error;
    }
    this.end(ending(), 'committed');
    return result;
  }

  private end(transaction: Transaction, state: Transaction['state']) {
    transaction.state = state;
    if (state === 'rolled back') return;
    let decider = transaction.parent;
    while (decider?.state === 'committed') decider = decider.parent;
    const held = transaction.held.sort((a, b) => a.order - b.order);
    if (decider) decider.held.push(...held);
    else this.runOutside(() => held.forEach(({ release }) => release()));
  }
}
