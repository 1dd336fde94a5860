import type { TypedEventBus } from 'nestjs-typed-events';
import type { Pool } from 'pg';

export async function relay(pool: Pool, bus: TypedEventBus) {
  const { rows } = await pool.query('select id, name, payload from outbox order by id limit 100');
  for (const { id, name, payload } of rows) {
    await bus.publishWith({ id: `outbox-${id}` }, name, payload);
    await pool.query('delete from outbox where id = $1', [id]);
  }
}
