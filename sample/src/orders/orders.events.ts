import type { Query } from '../database/drivers.js';

export interface OrderRequest {
  sku: string;
  quantity: number;
  email: string;
}

export interface Order extends OrderRequest {
  id: string;
  status: 'created' | 'paid';
}

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'checkout.started': [request: OrderRequest, query: Query];
    'order.created': Order;
    'order.paid': Order;
  }
}
