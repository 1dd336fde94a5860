import { EventEmitter } from 'node:events';
import { applyDecorators, SetMetadata } from '@nestjs/common';
import { expectTypeOf } from 'expect-type';
import {
  type AppEvents,
  decoratorsFor,
  type EventEnvelope,
  InjectEmitter,
  OnEvent,
  TypedEventBus,
  TypedEventsModule,
} from 'nestjs-typed-events';
import type { Order } from './features.js';

const audit = decoratorsFor<{ 'user.seen': { id: string } }>('audit');

export class Handlers {
  constructor(@InjectEmitter() readonly events: TypedEventBus) {}

  async use() {
    expectTypeOf(await this.events.waitFor('order.created')).toEqualTypeOf<Order>();
    expectTypeOf(await this.events.waitFor('note.added')).toEqualTypeOf<string | number>();
    // @ts-expect-error once AppEvents has entries, other names are refused
    this.events.emit('order.craeted');
  }

  @OnEvent('order.created') exact(_order: Order) {}
  @OnEvent('order.created') fewer() {}
  @OnEvent('order.created') wider(_order: { id: string }, _extra?: number) {}
  @OnEvent('order.created') private async hidden(_order: Order) {}
  @OnEvent('order.moved') rest(..._places: string[]) {}
  @OnEvent('order.created') @OnEvent('db.ready') stacked(_order?: Order) {}
  @OnEvent(['order.created', 'db.ready']) list(_order?: Order) {}
  @OnEvent('order.*') pattern(_first: Order | string) {}
  @OnEvent('order.*', { envelope: true }) whole(_event: EventEnvelope<AppEvents, 'order.*'>) {}
  @OnEvent('order.created', { filter: (order) => order.total > 1, group: 'a' }) large() {}
  @OnEvent('price.asked') async price(_sku: string) {
    return 1;
  }
  @OnEvent('anything', { bus: 'other' }) untyped(_value: Date) {}
  @audit.OnEvent('user.seen') seen(_user: { id: string }) {}

  // @ts-expect-error a misspelt name
  @OnEvent('order.craeted') misspelt() {}
  // @ts-expect-error a pattern that matches nothing
  @OnEvent('ordr.*') unmatched() {}
  // @ts-expect-error a wrong parameter
  @OnEvent('order.created') wrong(_order: string) {}
  // @ts-expect-error a narrower parameter
  @OnEvent('order.created') narrower(_order: Order & { paid: true }) {}
  // @ts-expect-error a narrower union
  @OnEvent('note.added') half(_note: string) {}
  // @ts-expect-error an extra parameter
  @OnEvent('db.ready') extra(_value: number) {}
  // @ts-expect-error a parameter that does not fit every event of the pattern
  @OnEvent('order.*') partial(_order: Order) {}
  // @ts-expect-error a wrong result
  @OnEvent('price.asked') free() {
    return 'free';
  }
  // @ts-expect-error the payload where the envelope comes
  @OnEvent('order.created', { envelope: true }) bare(_order: Order) {}
  // @ts-expect-error a handler has no signal
  @OnEvent('db.ready', { signal: AbortSignal.abort() }) aborted() {}
  // @ts-expect-error an event of the default bus
  @audit.OnEvent('db.ready') elsewhere() {}
}

export const composed = applyDecorators(OnEvent('order.created'), SetMetadata('audited', true));

TypedEventsModule.forRoot();
TypedEventsModule.forRoot(new EventEmitter(), { retain: ['db.ready'] });
TypedEventsModule.forRoot<{ own: void }>({ name: 'own', retain: ['own'] });
TypedEventsModule.forRootAsync({ useFactory: async () => ({ retain: ['db.ready'] }) });
// @ts-expect-error a misspelt name to retain
TypedEventsModule.forRoot({ retain: ['db.redy'] });
// @ts-expect-error an option of @nestjs/event-emitter
TypedEventsModule.forRoot({ wildcard: true });
