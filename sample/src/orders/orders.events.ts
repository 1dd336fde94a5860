import type { EntityManager } from 'typeorm';
import type { Order } from './order.entity.js';

export type OrderRequest = Pick<Order, 'sku' | 'quantity' | 'email'>;

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'checkout.started': [request: OrderRequest, manager: EntityManager];
    'order.created': Order;
    'order.paid': Order;
  }
}
