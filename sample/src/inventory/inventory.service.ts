import {
  ConflictException,
  Injectable,
  NotFoundException,
  type OnModuleInit,
} from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Query } from '../database/drivers.js';
import type { OrderRequest } from '../orders/orders.events.js';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'stock.reserved': [sku: string, left: number];
  }
}

@Injectable()
export class Inventory implements OnModuleInit {
  constructor(
    @InjectEmitter() private readonly events: TypedEventBus,
    private readonly database: Database,
  ) {}

  async onModuleInit(): Promise<void> {
    await this.events.waitFor('db.ready', { timeout: 30_000 });
    await this.database.query(
      "insert into stock values ('kettle', 100), ('toaster', 20) on conflict do nothing",
    );
  }

  /** Runs in the checkout's transaction. What it throws rolls that back and becomes the response. */
  @OnEvent('checkout.started')
  async reserve({ sku, quantity }: OrderRequest, query: Query): Promise<void> {
    const [stock] = await query<{ quantity: number }>(
      'update stock set quantity = quantity - $1 where sku = $2 returning quantity',
      quantity,
      sku,
    );
    if (stock === undefined) throw new NotFoundException('There is no such product.');
    if (stock.quantity < 0)
      throw new ConflictException(`Only ${stock.quantity + quantity} left in stock.`);
    this.events.emit('stock.reserved', sku, stock.quantity);
  }
}
