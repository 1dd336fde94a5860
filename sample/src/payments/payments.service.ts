import { Injectable } from '@nestjs/common';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import type { Order } from '../orders/order.entity.js';

const UNIT_PRICE_IN_CENTS = 2500;

export interface Payment {
  order: Order;
  cents: number;
}

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'payment.captured': Payment;
  }
}

@Injectable()
export class Payments {
  constructor(private readonly events: TypedEventBus) {}

  /**
   * In a group, so one replica charges each order. After a crash the handler may run again, so a
   * real charge would pass the order's id to the provider as its idempotency key.
   */
  @OnEvent('order.created', { group: 'payments' })
  async charge(order: Order): Promise<void> {
    const cents = order.quantity * UNIT_PRICE_IN_CENTS;
    // Published, not emitted: an emitted event lives in memory, and a crash would lose it.
    await this.events.publish('payment.captured', { order, cents });
  }
}
