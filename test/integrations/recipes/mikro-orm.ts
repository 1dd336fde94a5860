import type { EntityManager } from '@mikro-orm/core';
import type { TypedEventBus } from 'nestjs-typed-events';

export function transactional<Result>(
  events: TypedEventBus,
  em: EntityManager,
  work: (em: EntityManager) => Promise<Result>,
) {
  // Inside another transaction, MikroORM makes a savepoint.
  return events.transaction(() => em.transactional(work), { independent: !em.isInTransaction() });
}
