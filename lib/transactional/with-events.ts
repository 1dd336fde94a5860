import {
  type TransactionalAdapter,
  type TransactionalAdapterOptions,
  TransactionHost,
} from '@nestjs-cls/transactional';
import { InvalidArgumentError, type TypedEventBus } from '../core/index.js';
import { controlOf, type TransactionControl } from '../core/internal.js';
import { checkOptions, FUNCTION, isObject, describeValue, TEXT } from '../core/shared.js';
import { getEmitterToken } from '../nest/common/tokens.js';

export interface WithEventsOptions {
  /** The name of the bus whose events are delayed until commit. Omit it for the default bus. */
  bus?: string | undefined;
}

type AdapterOptions = TransactionalAdapterOptions<unknown, unknown>;
type Work = (...args: unknown[]) => Promise<unknown>;

/**
 * Patches an adapter of @nestjs-cls/transactional, so that `emit()` and `publish()` calls made
 * inside a transaction are delayed until the commit, and dropped on rollback. Awaited emits delay
 * only their `afterCommit` listeners. Returns the same adapter.
 *
 * @example
 * new ClsPluginTransactional({ adapter: withEvents(new TransactionalAdapterTypeOrm({ dataSourceToken })) });
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- any adapter, whose own type is kept
export function withEvents<Adapter extends TransactionalAdapter<any, any, any>>(
  adapter: Adapter,
  options?: WithEventsOptions,
): Adapter {
  if (!isObject(adapter) || !FUNCTION.test(adapter.optionsFactory)) {
    throw new InvalidArgumentError(
      `withEvents() needs an adapter, such as new TransactionalAdapterTypeOrm(…), but got ${describeValue(adapter)}.`,
    );
  }
  checkOptions(options, { bus: TEXT }, 'withEvents()');
  const target: TransactionalAdapter<unknown, unknown, unknown> = adapter;
  const { optionsFactory, extraProviderTokens = [] } = target;
  target.extraProviderTokens = [getEmitterToken(options?.bus), ...extraProviderTokens];
  target.optionsFactory = (connection, extraProviders: unknown[] | undefined) => {
    if (extraProviders === undefined) {
      throw new InvalidArgumentError(
        'withEvents() needs @nestjs-cls/transactional 3.2 or later, which can inject the bus into ' +
          'an adapter. Upgrade that package.',
      );
    }
    const [bus, ...others] = extraProviders;
    const original = optionsFactory.call(adapter, connection, others);
    // A mocked bus cannot delay events until commit, so return the adapter's original options.
    const control = controlOf(bus);
    return control
      ? withBusTransactions(original, bus as TypedEventBus, control.transactions)
      : original;
  };
  return adapter;
}

function withBusTransactions(
  original: AdapterOptions,
  bus: TypedEventBus,
  transactions: TransactionControl,
): AdapterOptions {
  const { scopes } = transactions;

  /**
   * Wraps a transaction's callback so that events are not delayed wherever the `TransactionHost`
   * reports no active transaction, as under `Propagation.NotSupported`.
   */
  const suspendable =
    (connectionName: string | undefined, work: Work): Work =>
    async (...args) => {
      const host = TransactionHost.getInstance(connectionName);
      let hasEnded = false;
      const scope = {
        transaction: undefined,
        outer: scopes.current,
        get isSuspended(): boolean {
          return !hasEnded && !host.isTransactionActive();
        },
      };
      try {
        return await scopes.run(scope, async () => await work(...args));
      } finally {
        hasEnded = true;
      }
    };

  // The type of `this` in the two methods below. @nestjs-cls/transactional calls them on its own
  // options object, which also has the connection name.
  type Self = AdapterOptions & { connectionName?: string };
  const nested = original.wrapWithNestedTransaction;
  return {
    ...original,
    wrapWithTransaction(this: Self, options, work, setTx) {
      const begin = (): Promise<unknown> => {
        const transaction = transactions.current!;
        const workThenWriteOutbox: Work = async (...args) => {
          const result = await work(...args);
          const handle: unknown = TransactionHost.getInstance(this.connectionName).tx;
          await transactions.writeOutbox(transaction, { handle, source: original });
          return result;
        };
        // Clear the transaction stored in the CLS context as soon as the callback ends. Otherwise
        // the listeners that run after the commit would run their queries on the finished
        // transaction.
        const body: Work = (...args) =>
          suspendable(
            this.connectionName,
            workThenWriteOutbox,
          )(...args).finally(() => setTx(undefined));
        return original.wrapWithTransaction.call(this, options, body, setTx);
      };
      return bus.transaction(begin, { independent: true });
    },
    ...(nested && {
      wrapWithNestedTransaction(this: Self, options, work, setTx, tx) {
        const body = suspendable(this.connectionName, work);
        return bus.transaction(() => nested.call(this, options, body, setTx, tx));
      },
    }),
  };
}
