import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Payment } from '../payments/payments.service.js';
import type { Order, OrderRequest } from './orders.events.js';

@Injectable()
export class Orders {
  constructor(
    @InjectEmitter() private readonly events: TypedEventBus,
    private readonly database: Database,
  ) {}

  async create(request: OrderRequest): Promise<Order> {
    await this.events.emitAsync('checkout.started', request);
    const order: Order = { ...request, id: randomUUID(), status: 'created' };
    await this.events.publish('order.created', order);
    return order;
  }

  list(): Order[] {
    return [...this.database.table<Order>('orders').values()];
  }

  @OnEvent('payment.captured')
  async markPaid({ order }: Payment): Promise<void> {
    await this.events.publish('order.paid', { ...order, status: 'paid' });
  }

  /** Without a group, so every replica keeps its own copy of every order. */
  @OnEvent('order.*')
  async store(order: Order): Promise<void> {
    // Another replica's event can come before this one's database is connected.
    await this.events.waitFor('db.ready');
    this.database.table<Order>('orders').set(order.id, order);
  }
}
