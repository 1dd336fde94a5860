import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Query } from '../database/drivers.js';
import type { Payment } from '../payments/payments.service.js';
import type { Order, OrderRequest } from './orders.events.js';

@Injectable()
export class Orders {
  constructor(
    @InjectEmitter() private readonly events: TypedEventBus,
    private readonly database: Database,
  ) {}

  create(request: OrderRequest): Promise<Order> {
    const order: Order = { ...request, id: randomUUID(), status: 'created' };
    return this.database.transaction(async (query) => {
      await save(query, order);
      // Held until the commit, so an order that is refused below is never charged or mailed.
      await this.events.publish('order.created', order);
      await this.events.emitSerial('checkout.started', request, query);
      return order;
    });
  }

  list(): Promise<Order[]> {
    return this.database.query('select * from orders');
  }

  @OnEvent('payment.captured')
  async markPaid({ order }: Payment): Promise<void> {
    await this.events.publish('order.paid', { ...order, status: 'paid' });
  }

  /** Without a group, so that replicas with embedded databases each have every order. */
  @OnEvent('order.*')
  async store(order: Order): Promise<void> {
    // Another replica's event can come before this one's database is connected.
    await this.events.waitFor('db.ready');
    await save(this.database.query, order);
  }
}

async function save(query: Query, { id, sku, quantity, email, status }: Order): Promise<void> {
  const sql = `insert into orders values ($1, $2, $3, $4, $5)
    on conflict (id) do update set status = excluded.status where orders.status = 'created'`;
  await query(sql, id, sku, quantity, email, status);
}
