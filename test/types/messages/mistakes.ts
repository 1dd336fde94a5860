// Does not compile, on purpose. messages.spec.ts reads what the compiler says of each line.
import { type AppEvents, type EventEnvelope, OnEvent, TypedEventBus } from 'nestjs-typed-events';

interface Order {
  id: string;
  total: number;
}

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'db.ready': void;
    'order.created': Order;
    'order.paid': Order;
    'order.shipped': Order;
    'order.refunded': Order;
    'user.created': { email: string };
  }
}

declare const bus: TypedEventBus;
declare const order: Order;
declare const batch: { size: number; wait: number };

bus.emit('order.craeted', order);
bus.on('order.craeted', () => {});
bus.waitFor('order.craeted');
bus.on('ordr.*', () => {});
bus.emit('order.created', 'an order');
bus.emit('order.created', { id: 1, total: 1 });
bus.emit('order.created');
bus.on('order.created', (id: string) => id);
bus.waitFor('order.created', { match: { totl: 1 } });
bus.once('ordr.paid', (paid, extra) => [paid.id, extra]);
bus.on(['user.created', 'order.shiped'], (either) => either.id);
bus.emit('order.paid', { id: 'a' });
bus.on('order.paid', () => {}, { async: true });
bus.on('order.paid', () => {}, { promisify: true });
bus.waitFor('order.paid', { rejectionEvents: ['db.ready'] });
new TypedEventBus({ wildcard: true });
bus.waitFor('order.cancelled');
bus.waitFor('invoice.sent');
bus.waitFor('roder.created');

class OrderCreated {
  id = '';
}
bus.emit(new OrderCreated());
bus.on(OrderCreated, () => {});

export class Handlers {
  @OnEvent(OrderCreated) byClass(_event: OrderCreated) {}
  @OnEvent('order.craeted') misspelt(_order: Order) {}
  @OnEvent('order.created') wrong(_id: string) {}
  @OnEvent('order.paid') field(_order: { total: string }) {}
  @OnEvent('order.paid', { prependListener: true }) old() {}
  @OnEvent('order.paid') noOption(_event: EventEnvelope<AppEvents, 'order.paid'>) {}
  @OnEvent('order.paid', { envelope: true }) noMap(_event: EventEnvelope<'order.paid'>) {}
  @OnEvent('order.paid') neither(_event: EventEnvelope<'order.paid'>) {}
  @OnEvent('db.ready', { batch }) many(_events: EventEnvelope<AppEvents, 'db.ready'>[]) {}
  @OnEvent('db.ready') extra(_order: Order) {}
}
