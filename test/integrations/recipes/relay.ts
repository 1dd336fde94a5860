import { BusClosedError, TransportError, type TypedEventBus } from 'nestjs-typed-events';
import type { Pool } from 'pg';

const DUE = 'select id, name, payload from outbox where failures < 5 order by id limit 100';

export async function relay(pool: Pool, events: TypedEventBus, hasTransport: boolean) {
  for (const { id, name, payload } of (await pool.query(DUE)).rows) {
    try {
      // Redis keeps what it accepts. Without it, only the end of the handlers makes an event safe.
      await events.withoutTransaction(async () => {
        if (hasTransport) await events.publishWith({ id: `outbox-${id}` }, name, payload);
        else if (events.listenerCount() === 0) throw new BusClosedError('The app has closed.');
        else await events.emitAsync(name, payload);
      });
    } catch (error) {
      if (error instanceof TransportError || error instanceof BusClosedError) throw error;
      await pool.query('update outbox set failures = failures + 1 where id = $1', [id]);
      console.error(`Cannot relay row ${id} of the outbox.`, error);
      continue;
    }
    await pool.query('delete from outbox where id = $1', [id]);
  }
}
