// The TypeORM and Prisma set-ups that several tests of postgresOutbox() share.
import { PrismaPg } from '@prisma/adapter-pg';
import * as latest from 'typeorm';
import * as old from 'typeorm-old';
import { PrismaClient } from './generated/client.js';
import { ORDERS } from './ledger.js';
import { onCleanup, url } from './outbox.js';

export const TYPEORM_VERSIONS = Object.entries<any>({ '1': latest, '0.3': old });

export async function startTypeOrm(options, { DataSource, EntitySchema }: any = latest) {
  const place = options.type ? {} : { type: 'postgres', url };
  const source = new DataSource({ entities: [new EntitySchema(ORDERS)], ...place, ...options });
  await source.initialize();
  onCleanup(() => source.destroy());
  return source;
}

/** Runs `work` in a transaction of a query runner, or in a savepoint if a transaction is open. */
export async function commitOrRollBack(runner, work) {
  await runner.startTransaction();
  try {
    await work(runner);
    await runner.commitTransaction();
  } catch (error) {
    await runner.rollbackTransaction();
    throw error;
  }
}

export const withManager = (source) => ({
  transaction: (work) => source.transaction(work),
  savepoint: (manager, work) => manager.transaction(work),
  insert: (manager, row) => manager.insert('orders', row),
});

export const withQueryRunner = (source) => ({
  async transaction(work) {
    const runner = source.createQueryRunner();
    await commitOrRollBack(runner, work).finally(() => runner.release());
  },
  savepoint: commitOrRollBack,
  insert: (runner, row) => runner.manager.insert('orders', row),
});

export function startPrisma(pool) {
  const prisma = new PrismaClient({
    adapter: new PrismaPg(pool),
    transactionOptions: { maxWait: 60_000, timeout: 60_000 },
  });
  onCleanup(() => prisma.$disconnect());
  return prisma;
}
