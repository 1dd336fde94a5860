// The queues that the PostgreSQL cases compare. Each starts a consumer that calls `handle` for every
// event, and resolves with a function that publishes one event through a transaction's client.
import { Logger, run } from 'graphile-worker';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import PgBoss from 'pg-boss';

const CONCURRENCY = 16;

export async function busOn(connection) {
  const bus = new TypedEventBus({ transport: postgresOutbox({ connection }) });
  await bus.ready();
  return bus;
}

/**
 * @param key The `key` option of the group's handler.
 * @param groups How many groups get each event. Only the last calls `handle`.
 * @param replicas How many buses share the groups' events.
 * @param remote Publishes from a further bus, so that only a notification can wake the consumers.
 */
export function ours({ key, groups = 1, replicas = 1, remote = false } = {}) {
  return async (url, handle) => {
    const buses = [];
    while (buses.length < replicas) {
      const bus = await busOn(url);
      for (let group = 1; group <= groups; group++)
        bus.on('order', group === groups ? handle : () => {}, { group: `group ${group}`, key });
      await bus.ready();
      buses.push(bus);
    }
    const publisher = remote ? await busOn(url) : buses[0];
    return (transaction, order) => publisher.publishWith({ transaction }, 'order', order);
  };
}

/** By default pg-boss fetches one job every two seconds, so it gets large batches and its shortest interval. */
export async function pgBoss(url, handle) {
  const boss = await new PgBoss(url).start();
  await boss.createQueue('order');
  const options = { batchSize: 2000, pollingIntervalSeconds: 0.5 };
  await boss.work('order', options, async (jobs) => jobs.forEach(({ data }) => handle(data)));
  return (client, order) =>
    boss.send('order', order, { db: { executeSql: (sql, values) => client.query(sql, values) } });
}

export async function graphileWorker(url, handle) {
  await run({
    connectionString: url,
    concurrency: CONCURRENCY,
    maxPoolSize: CONCURRENCY + 2,
    logger: new Logger(() => () => {}),
    noHandleSignals: true,
    taskList: { order: (order) => handle(order) },
  });
  return (client, order) =>
    client.query(`select graphile_worker.add_job('order', $1::json)`, [JSON.stringify(order)]);
}
