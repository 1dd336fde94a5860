import type { DataSource, EntityManager } from 'typeorm';

export async function inRolledBackTransaction(
  dataSource: DataSource,
  test: (manager: EntityManager) => Promise<void>,
) {
  const runner = dataSource.createQueryRunner();
  // Hide this transaction from the subscribers, so that the bus treats each savepoint as a transaction.
  const subscribers = dataSource.subscribers.splice(0);
  await runner.startTransaction().finally(() => dataSource.subscribers.push(...subscribers));
  try {
    await test(runner.manager);
  } finally {
    await runner.rollbackTransaction();
    await runner.release();
  }
}
