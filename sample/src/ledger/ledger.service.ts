import { Injectable } from '@nestjs/common';
import { OnEvent } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Payment } from '../payments/payments.service.js';
import { Sale } from './sale.entity.js';

@Injectable()
export class Ledger {
  constructor(private readonly database: Database) {}

  /** One insert for many payments. Shutdown writes what is left before the database closes. */
  @OnEvent('payment.captured', { batch: { size: 100, wait: 5000 } })
  async book(payments: Payment[]): Promise<void> {
    const sales = payments.map(({ order, cents }) => ({ orderId: order.id, cents }));
    await this.database.transaction((manager) =>
      manager.createQueryBuilder().insert().into(Sale).values(sales).orIgnore().execute(),
    );
  }

  list(): Promise<Sale[]> {
    return this.database.transaction((manager) => manager.find(Sale));
  }
}
