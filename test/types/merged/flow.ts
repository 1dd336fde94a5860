import { expectTypeOf } from 'expect-type';
import {
  decoratorsFor,
  type EventEnvelope,
  type ListenerOptions,
  OnEvent,
  type TypedEventBus,
} from 'nestjs-typed-events';
import type { Order } from './features.js';

interface Events {
  'order.created': Order;
  'order.paid': Order;
  moved: [from: string, to: number];
  asked: (sku: string) => number;
}
declare const bus: TypedEventBus<Events>;
const batch = { size: 10, wait: 50 };

bus.on('order.*', (order) => order.id, { key: (order) => order.id, concurrency: 2, maxQueued: 5 });
bus.on('moved', () => {}, { key: (from, to) => from.length + to, debounce: { wait: 1 } });
bus.on('asked', () => 1, {
  retry: { attempts: 2, when: (error) => error instanceof Error },
  timeout: 5,
});
bus.on('order.paid', ({ signal }) => signal?.aborted, { envelope: true, timeout: 5, group: 'g' });
// @ts-expect-error a key is a string or a number
bus.on('order.paid', () => {}, { key: (order) => order });
// @ts-expect-error the key reads a field that the payload lacks
bus.on('order.paid', () => {}, { key: (order) => order.tenant });
// @ts-expect-error a retry needs its attempts
bus.on('order.paid', () => {}, { retry: { delay: 1 } });
// @ts-expect-error a misspelt option
bus.on('order.paid', () => {}, { concurency: 1, timeout: 1 });

// A batch is an array of payloads, or of envelopes.
bus.on('order.*', (orders) => expectTypeOf(orders).toEqualTypeOf<Order[]>(), { batch });
bus.on('order.*', (orders) => expectTypeOf(orders).toEqualTypeOf<Order[]>(), {
  batch: { size: 1, wait: 1 },
  key: (order) => order.id,
});
bus.once('moved', (all) => expectTypeOf(all[0]!.args[1]).toEqualTypeOf<number>(), {
  batch,
  envelope: true,
});
bus.event('order.paid').on((orders) => orders.length, { batch });
// @ts-expect-error it takes one order
bus.on('order.paid', (order: Order) => order, { batch });
// @ts-expect-error it takes an array, with no batch
bus.on('order.paid', (orders: Order[]) => orders, { debounce: 1 });
// @ts-expect-error a batch needs its wait
bus.on('order.paid', () => {}, { batch: { size: 1 } });

// @ts-expect-error they exclude each other
bus.on('order.paid', () => {}, { batch, debounce: 1 });
// A key can hold across a group.
bus.on('order.paid', () => {}, { group: 'g', key: (order) => order.id });
// @ts-expect-error a window cannot hold across a group
bus.on('order.paid', () => {}, { group: 'g', debounce: 1 });
// @ts-expect-error nobody would get its result
bus.on('asked', () => 1, { debounce: 1 });
// @ts-expect-error nor that of a batch
bus.on('asked', () => 1, { batch });

// Options whose type does not say what they have are left to run time.
declare const options: ListenerOptions<Events, 'asked'>;
bus.on('asked', (sku) => sku.length, options);
bus.once('asked', (sku) => sku.length, { ...options, priority: 1 });
export const wrap = <O extends ListenerOptions<Events, 'order.paid'>>(given: O) =>
  bus.on('order.paid', (order) => order.id, given);

const named = decoratorsFor<Events>('named');
export class Handlers {
  @OnEvent('order.created', { key: (order) => order.id }) one(_order: Order) {}
  @OnEvent('order.created', { batch, key: (order) => order.id }) many(_orders: Order[]) {}
  @named.OnEvent('order.*', { batch, envelope: true }) all(
    _events: readonly EventEnvelope<Events>[],
  ) {}
  // @ts-expect-error it takes one order
  @OnEvent('order.created', { batch }) wrong(_order: Order) {}
  // @ts-expect-error it takes payloads
  @named.OnEvent('order.paid', { batch, envelope: true }) bare(_orders: Order[]) {}
  // @ts-expect-error a batch cannot hold across a group
  @OnEvent('order.created', { batch, group: 'g' }) grouped(_orders: Order[]) {}
}
