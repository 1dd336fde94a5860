import {
  ConflictException,
  Injectable,
  NotFoundException,
  type OnModuleInit,
} from '@nestjs/common';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import type { EntityManager } from 'typeorm';
import { Database } from '../database/database.service.js';
import type { OrderRequest } from '../orders/orders.events.js';
import { Stock } from './stock.entity.js';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'stock.reserved': [sku: string, left: number];
  }
}

@Injectable()
export class Inventory implements OnModuleInit {
  constructor(
    private readonly events: TypedEventBus,
    private readonly database: Database,
  ) {}

  async onModuleInit(): Promise<void> {
    await this.events.waitFor('db.ready', { timeout: 30_000 });
    const stock = [
      { sku: 'kettle', quantity: 100 },
      { sku: 'toaster', quantity: 20 },
    ];
    await this.database.transaction((manager) =>
      manager.createQueryBuilder().insert().into(Stock).values(stock).orIgnore().execute(),
    );
  }

  /** Runs in the checkout's transaction. What it throws rolls that back and becomes the response. */
  @OnEvent('checkout.started')
  async reserve({ sku, quantity }: OrderRequest, manager: EntityManager): Promise<void> {
    await manager.decrement(Stock, { sku }, 'quantity', quantity);
    const stock = await manager.findOneBy(Stock, { sku });
    if (stock === null) throw new NotFoundException('There is no such product.');
    if (stock.quantity < 0)
      throw new ConflictException(`Only ${stock.quantity + quantity} left in stock.`);
    this.events.emit('stock.reserved', sku, stock.quantity);
  }
}
