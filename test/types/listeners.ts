import { expectTypeOf } from 'expect-type';
import type { EventEnvelope, EventPayload } from 'nestjs-typed-events/core';
import { bus, type Events, type Job, type Payment, user, type User } from './events.js';

bus.on('user', (...args) => expectTypeOf(args).toEqualTypeOf<[User]>());
bus.once('moved', (...args) => expectTypeOf(args).toEqualTypeOf<[string, number]>());
bus.on('moved', () => {});
bus.on('user', (wider: { id: string }) => wider);
bus.on('quote', () => 1);
bus.on('quote', async () => 1);
bus.on('lookup', () => user);
bus.on(['user', 'done'], (value) => expectTypeOf(value).toEqualTypeOf<User | undefined>());
bus.on(['flag', 'moved'], (first, second) => {
  expectTypeOf(first).toEqualTypeOf<boolean | string>();
  expectTypeOf(second).toEqualTypeOf<number | undefined>();
});
bus.on(['logged', 'users'], (first) => expectTypeOf(first).toEqualTypeOf<number | User[]>());
bus.on('moved', () => {}, { filter: (sku, n) => sku.length > n, priority: 1, times: 2 });
bus.on(
  ['user', 'moved'],
  (event) => {
    if (event.name === 'user') expectTypeOf(event.payload).toEqualTypeOf<User>();
    else expectTypeOf(event.args).toEqualTypeOf<[string, number]>();
  },
  { envelope: true, filter: (payload) => payload !== 'skip' },
);
{
  using _subscription = bus.on('done', () => {});
}

// @ts-expect-error a misspelt name
bus.on('usr', () => {});
// @ts-expect-error a misspelt name in a list
bus.once(['user', 'dne'], () => {});
// @ts-expect-error a misspelt name
bus.off('usr', () => {});
// @ts-expect-error a misspelt name
bus.listenerCount('usr');
// @ts-expect-error a wrong parameter
bus.on('user', (value: string) => value);
// @ts-expect-error a narrower parameter
bus.on('either', (value: string) => value);
// @ts-expect-error a parameter that one event of the list does not give
bus.on(['user', 'done'], (value: User) => value);
// @ts-expect-error an extra parameter
bus.on('done', (value: number) => value);
// @ts-expect-error a wrong result
bus.on('quote', () => 'free');
// @ts-expect-error a missing result
bus.on('quote', () => {});
// @ts-expect-error a list must satisfy the event that declares a result
bus.on(['quote', 'done'], () => 'free');
// @ts-expect-error the payload where the envelope comes
bus.on('user', (value: User) => value, { envelope: true });
// @ts-expect-error an asynchronous filter
bus.on('user', () => {}, { filter: async () => true });
// @ts-expect-error an option of @nestjs/event-emitter
bus.on('user', () => {}, { async: true });
// @ts-expect-error once needs a listener
bus.once('user');

// Patterns.
type Created = { orderId: string };
expectTypeOf<EventPayload<Events, 'order.*'>>().toEqualTypeOf<Created | Payment>();
expectTypeOf<EventPayload<Events, 'order.**'>>().toEqualTypeOf<Created | Payment | string>();
expectTypeOf<EventPayload<Events, 'order.*.added'>>().toEqualTypeOf<string>();
expectTypeOf<EventPayload<Events, 'job.*'>>().toEqualTypeOf<Job>();
expectTypeOf<EventPayload<Events, 'job.*.done'>>().toEqualTypeOf<Job>();
expectTypeOf<EventPayload<Events, 'cart.*'>>().toEqualTypeOf<number>();
expectTypeOf<EventPayload<Events, '*.paid'>>().toEqualTypeOf<Payment | Job>();
expectTypeOf<EventPayload<Events, 'user.**'>>().toEqualTypeOf<User>();
expectTypeOf<EventEnvelope<Events, '**'>['name']>().toEqualTypeOf<keyof Events>();
bus.on('**', () => 'a result for every event' as never);
bus.on('order.*', (payload) => expectTypeOf(payload).toEqualTypeOf<Created | Payment>());
// @ts-expect-error a pattern that matches nothing
bus.on('ordr.*', () => {});
// @ts-expect-error one * is one segment
bus.on('order.*.*.*', () => {});
// @ts-expect-error a * is a whole segment
bus.on('order.cre*', () => {});
// @ts-expect-error a pattern in a list that matches nothing
bus.on(['user', 'ordr.*'], () => {});

// Results.
expectTypeOf(bus.emitAsync('quote', 'a')).toEqualTypeOf<Promise<number[]>>();
expectTypeOf(bus.emitSerial('lookup', 'a')).toEqualTypeOf<Promise<User[]>>();
expectTypeOf(bus.emitAsync('done')).toEqualTypeOf<Promise<unknown[]>>();
expectTypeOf([...bus.emitEach('quote', 'a')]).toEqualTypeOf<(number | Promise<number>)[]>();
expectTypeOf(await Promise.race(bus.emitEach('quote', 'a'))).toEqualTypeOf<number>();
expectTypeOf(bus.publish('user', user)).toEqualTypeOf<Promise<void>>();
// @ts-expect-error a wrong payload
bus.emitAsync('quote', 1);
// @ts-expect-error a missing payload
bus.emitSerial('user');
// @ts-expect-error a misspelt name
bus.emitEach('qote', 'a');
// @ts-expect-error a wrong payload
bus.publish('user', 1);

// Views.
const moved = bus.event('moved');
moved.emit('a', 1);
moved.on((...args) => expectTypeOf(args).toEqualTypeOf<[string, number]>());
expectTypeOf(await moved.listenOnly().waitFor()).toEqualTypeOf<string>();
expectTypeOf(await bus.listenOnly().waitFor('user')).toEqualTypeOf<User>();
// @ts-expect-error a wrong payload
moved.emit(1, 1);
// @ts-expect-error no way to emit
moved.listenOnly().emit('a', 1);
// @ts-expect-error no way to emit
bus.listenOnly().emit('done');
