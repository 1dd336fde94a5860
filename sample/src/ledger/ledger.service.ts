import { Injectable } from '@nestjs/common';
import { OnEvent } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Payment } from '../payments/payments.service.js';
import { Sale } from './sale.entity.js';

@Injectable()
export class Ledger {
  constructor(private readonly database: Database) {}

  /** A group may get an event twice. The order's id is the primary key, so a repeat books nothing. */
  @OnEvent('payment.captured', { group: 'ledger' })
  async book({ order, cents }: Payment): Promise<void> {
    const sale: Sale = { orderId: order.id, cents };
    await this.database.transaction((manager) =>
      manager.createQueryBuilder().insert().into(Sale).values(sale).orIgnore().execute(),
    );
  }

  list(): Promise<Sale[]> {
    return this.database.transaction((manager) => manager.find(Sale));
  }
}
