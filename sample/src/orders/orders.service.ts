import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Payment } from '../payments/payments.service.js';
import { Order } from './order.entity.js';
import type { OrderRequest } from './orders.events.js';

@Injectable()
export class Orders {
  constructor(
    private readonly events: TypedEventBus,
    private readonly database: Database,
  ) {}

  create(request: OrderRequest): Promise<Order> {
    const order: Order = { ...request, id: randomUUID(), status: 'created' };
    return this.database.transaction(async (manager) => {
      await manager.insert(Order, order);
      // Held until the commit, so an order that is refused below is never charged or mailed.
      // With the PostgreSQL transport, the event and the order are committed together.
      await this.events.publish('order.created', order);
      await this.events.emitSerial('checkout.started', request, manager);
      return order;
    });
  }

  list(): Promise<Order[]> {
    return this.database.transaction((manager) => manager.find(Order));
  }

  /** Safe to repeat, because every handler of `order.paid` tolerates a duplicate. */
  @OnEvent('payment.captured', { group: 'orders' })
  async markPaid({ order }: Payment): Promise<void> {
    const paid: Order = { ...order, status: 'paid' };
    await this.store(paid);
    await this.events.publish('order.paid', paid);
  }

  /** Without a group, so that replicas with embedded databases each get a copy of every order. */
  @OnEvent('order.*')
  async copy(order: Order): Promise<void> {
    if (this.database.isEmbedded) await this.store(order);
  }

  /** Inserts the order if it is missing. A paid order never goes back to `created`. */
  private async store(order: Order): Promise<void> {
    await this.database.transaction(async (manager) => {
      await manager.createQueryBuilder().insert().into(Order).values(order).orIgnore().execute();
      if (order.status === 'paid') await manager.update(Order, order.id, { status: 'paid' });
    });
  }
}
