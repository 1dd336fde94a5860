import {
  ConflictException,
  Injectable,
  NotFoundException,
  type OnModuleInit,
} from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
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
    await this.events.waitFor('db.ready', { timeout: 5000 });
    this.stock.set('kettle', 100).set('toaster', 20);
  }

  /** The checkout awaits this event, so what is thrown here becomes the HTTP response. */
  @OnEvent('checkout.started')
  reserve({ sku, quantity }: OrderRequest): void {
    const available = this.stock.get(sku);
    if (available === undefined) throw new NotFoundException('There is no such product.');
    if (available < quantity) throw new ConflictException(`Only ${available} left in stock.`);
    this.stock.set(sku, available - quantity);
    this.events.emit('stock.reserved', sku, available - quantity);
  }

  private get stock(): Map<string, number> {
    return this.database.table('stock');
  }
}
