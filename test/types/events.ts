import type { TypedEventBus } from 'nestjs-typed-events/core';

export interface User {
  id: string;
  address: { city: string; zip: number };
}
export interface Job {
  progress: number;
}
export type Payment = { status: 'paid'; amount: number } | { status: 'declined'; reason: string };

export enum Cart {
  Emptied = 'cart.emptied',
}
export const SECRET: unique symbol = Symbol('secret');

export interface Events {
  done: void;
  user: User;
  users: User[];
  flag: boolean;
  either: string | number;
  maybe: string | undefined;
  shapes: [string] | [number, number];
  mystery: unknown;
  anything: any;
  tick?: number;
  moved: [sku: string, n: number];
  logged: [level: number, ...words: string[]];
  quote: (sku: string) => number;
  lookup(id: string, fresh?: boolean): Promise<User>;
  'order.created': { orderId: string };
  'order.paid': Payment;
  'order.item.added': [sku: string, n: number];
  [Cart.Emptied]: number;
  [SECRET]: Date;
  [name: `job.${string}`]: Job;
}

export declare const bus: TypedEventBus<Events>;
export declare const user: User;
