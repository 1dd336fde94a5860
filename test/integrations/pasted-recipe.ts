import { AsyncLocalStorage } from 'node:async_hooks';
import { Injectable } from '@nestjs/common';
import { type TransactionalAdapter, TransactionHost } from '@nestjs-cls/transactional';
import { TypedEventBus } from 'nestjs-typed-events';

/** Wrap the adapter in this, and list `EventsOutsideTransactions` among the providers. */
export function withEvents(adapter: TransactionalAdapter<any, any, any>) {
  const { optionsFactory, extraProviderTokens = [] } = adapter;
  adapter.extraProviderTokens = [TypedEventBus, ...extraProviderTokens];
  adapter.optionsFactory = (connection, [bus, ...others]) => {
    const plain = optionsFactory.call(adapter, connection, others);
    return {
      ...plain,
      wrapWithTransaction: (options, work, setTx) =>
        bus.transaction(
          // Cleared first, or the released handlers would use the finished transaction.
          () => plain.wrapWithTransaction(options, work, setTx).finally(() => setTx(undefined)),
          { independent: true },
        ),
      ...(plain.wrapWithNestedTransaction && {
        wrapWithNestedTransaction: (...args) =>
          bus.transaction(() => plain.wrapWithNestedTransaction(...args)),
      }),
    };
  };
  return adapter;
}

/** Under `Propagation.NotSupported`, events must not share the fate of the outer transaction. */
@Injectable()
export class EventsOutsideTransactions {
  constructor(host: TransactionHost, bus: TypedEventBus) {
    const plain = host.withoutTransaction.bind(host);
    host.withoutTransaction = async (work) => {
      // An independent transaction that has ended holds nothing, so its context is outside all.
      const outside = await bus.transaction(AsyncLocalStorage.snapshot, { independent: true });
      return outside(() => plain(work));
    };
  }
}
