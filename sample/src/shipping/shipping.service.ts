import { Injectable } from '@nestjs/common';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { Database } from '../database/database.service.js';
import type { Order } from '../orders/order.entity.js';
import { Shipment } from './shipment.entity.js';

const PACKING_TIME_IN_MS = 3000;

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'shipment.due': { orderId: string };
  }
}

@Injectable()
export class Shipping {
  constructor(
    private readonly events: TypedEventBus,
    private readonly database: Database,
  ) {}

  /**
   * The key keeps the events of one order in sequence across all replicas, so `order.paid` always
   * finds the row that `order.created` inserted.
   */
  @OnEvent('order.*', { group: 'shipping', key: (order) => order.id })
  async prepare({ id: orderId, status }: Order): Promise<void> {
    await this.database.transaction(async (manager) => {
      const unpaid: Shipment = { orderId, status: 'unpaid' };
      if (status === 'created') {
        await manager
          .createQueryBuilder()
          .insert()
          .into(Shipment)
          .values(unpaid)
          .orIgnore()
          .execute();
        return;
      }
      const { affected } = await manager.update(Shipment, unpaid, { status: 'packing' });
      // A repeated event changes no row, and so schedules nothing.
      if (affected === 0) return;
      // Committed together with the update. The delay survives a restart.
      await this.events.publishWith({ delay: PACKING_TIME_IN_MS }, 'shipment.due', { orderId });
    });
  }

  @OnEvent('shipment.due', { group: 'courier' })
  async ship({ orderId }: { orderId: string }): Promise<void> {
    await this.database.transaction((manager) =>
      manager.update(Shipment, { orderId }, { status: 'shipped' }),
    );
  }
}
