// What must not compile, and what must, under the strict settings and those of `nest new`.
import { expectTypeOf } from 'expect-type';
import {
  type AppEvents,
  type EventArgs,
  type EventName,
  type EventSelector,
  type OpenEvents,
  TypedEventBus,
  type TypedEventsModuleAsyncOptions,
  TypedEventsModule,
  type TypedEventsOptions,
  waitForEvent,
  type WaitOptions,
} from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { z } from 'zod';
import type { Order } from './features.js';

interface Events {
  'order.created': Order;
  'order.paid': Order;
  'order.noted': { id: string };
  n: number;
  moved: [string, number];
  tick?: number;
  done: void;
  user: { id: string; address: { city: string }; tags: { name: string }[]; boss?: Events['user'] };
}

declare const bus: TypedEventBus<Events>;
declare const app: TypedEventBus;
declare const flag: boolean;
declare const order: Order;
declare const text: string;

// Schemas.
const whole = z.object({ id: z.string(), total: z.number() });
const partial = z.object({ id: z.string() });
const misspelt = { 'order.created': whole, 'order.craeted': whole };
new TypedEventBus<Events>({ schemas: { 'order.created': whole, n: z.number().int() } });
new TypedEventBus<Events>({
  schemas: { n: { '~standard': { validate: (value) => ({ value }) } } },
});
TypedEventsModule.forRoot({ schemas: { 'order.created': whole } });
TypedEventsModule.forRoot({
  schemas: { 'order.created': z.looseObject({ id: z.string() }), 'note.added': z.unknown() },
});
TypedEventsModule.forRootAsync({
  useFactory: async () => ({ schemas: { 'order.created': whole } }),
});
// @ts-expect-error handlers would lose `total`
new TypedEventBus<Events>({ schemas: { 'order.created': partial } });
// @ts-expect-error a schema of another type
new TypedEventBus<Events>({ schemas: { n: z.string() } });
// @ts-expect-error handlers would lose `total`
TypedEventsModule.forRoot({ schemas: { 'order.created': partial } });
// @ts-expect-error a loose schema with a field of another type
TypedEventsModule.forRoot({ schemas: { 'order.created': z.looseObject({ id: z.number() }) } });
// @ts-expect-error handlers would lose `total`, on a named bus
TypedEventsModule.forRoot<Events>({ name: 'own', schemas: { 'order.created': partial } });
// @ts-expect-error a misspelt key in a variable
TypedEventsModule.forRoot({ schemas: misspelt });
// @ts-expect-error a misspelt key from a factory
TypedEventsModule.forRootAsync({ useFactory: () => ({ schemas: misspelt }) });
TypedEventsModule.forRootAsync({
  // @ts-expect-error a schema of another type from a factory
  useFactory: async () => ({ schemas: { 'order.created': z.string() } }),
});

// A union of names takes what fits all of them.
bus.emit(flag ? 'order.created' : 'order.noted', order);
bus.emit(flag ? 'n' : 'tick', 1);
bus.emit(flag ? 'done' : 'tick');
// @ts-expect-error fits neither
bus.emit(flag ? 'moved' : 'n', 1, 1);
// @ts-expect-error fits one
bus.emit(flag ? 'order.created' : 'n', 5);
// @ts-expect-error fits one
bus.emitAsync(flag ? 'order.created' : 'order.noted', { id: 'a' });
// @ts-expect-error fits one
bus.emitSerial(flag ? 'n' : 'tick');
// @ts-expect-error fits one
bus.emitEach(flag ? 'order.created' : 'n', 5);
// @ts-expect-error fits one
bus.publish(flag ? 'order.created' : 'n', 5);
// @ts-expect-error fits one
bus.publishWith({ id: 'a' }, flag ? 'order.created' : 'n', 5);
// @ts-expect-error fits one
bus.event(flag ? 'order.created' : 'n').emit(5);
// @ts-expect-error any string at all
bus.emit(text, 5);
// @ts-expect-error any string at all
bus.waitFor(text);
// @ts-expect-error a field too many
bus.emit('order.noted', { id: 'a', total: 1 });

// A pattern that matches nothing, wherever a selector goes.
bus.iterate('n', { rejectOn: 'order.*', endOn: ['done', '*.paid'] });
new TypedEventBus<Events>({ retain: ['order.*', 'n.**', '*.paid'] });
TypedEventsModule.forRoot({ retain: ['order.*', 'db.ready'] });
recordEvents(bus, ['order.*', 'n']);
// @ts-expect-error in rejectOn
bus.waitFor('n', { rejectOn: 'ordr.*' });
// @ts-expect-error in rejectOn
bus.waitForAny(['n'], { rejectOn: ['done', 'order.*.*'] });
// @ts-expect-error in rejectOn
bus.event('n').waitFor({ rejectOn: 'ordr.*' });
// @ts-expect-error in endOn
bus.observe('n', { rejectOn: 'done', endOn: '*.pad' });
// @ts-expect-error in endOn
bus.iterate('n', { endOn: ['ordr.*'] });
// @ts-expect-error in retain
new TypedEventBus<Events>({ retain: ['ordr.*'] });
// @ts-expect-error in retain
TypedEventsModule.forRoot({ retain: ['order.*.*'] });
// @ts-expect-error in retain, from a factory
TypedEventsModule.forRootAsync({ useFactory: () => ({ retain: '*.pad' }) });
// @ts-expect-error in recordEvents
recordEvents(bus, 'order.*.*');
// @ts-expect-error in recordEvents, with a map
recordEvents<Events>({ get: () => bus }, 'ordr.*');

// Listeners.
bus.on('order.*', (note: { id: string }) => note);
bus.on('order.*', (payload) => expectTypeOf(payload.id).toEqualTypeOf<string>());
bus.on('moved', console.log);
bus.on('n', (either) => (typeof either === 'number' ? either : either.payload), { envelope: flag });
// @ts-expect-error one of the events is no Order
bus.on('order.*', (given: Order) => given);
// @ts-expect-error one of the events is no Order
bus.once(['order.paid', 'order.noted'], (given: Order) => given);
// @ts-expect-error the event is no Order
bus.event('order.noted').on((given: Order) => given);
// @ts-expect-error it may be given the envelope
bus.on('n', (n: number) => n, { envelope: flag });

// A match in a variable.
const matches = {
  right: { id: 'a', address: { city: 'Oslo' }, tags: [{ name: 'a' }] },
  wrong: { id: 'a', adress: {} },
  nested: { address: { city: 'Oslo', cty: 'Oslo' } },
};
declare const user: Events['user'];
bus.waitFor('user', { match: matches.right });
bus.waitFor('user', { match: user });
bus.waitFor('order.*', { match: order });
// @ts-expect-error a misspelt field
bus.waitFor('user', { match: matches.wrong });
// @ts-expect-error a misspelt nested field
bus.observe('user', { match: matches.nested });

// Generic wrappers.
export function send<K extends EventName>(name: K, payload: AppEvents[K]) {
  return app.emit(name, ...([payload] as unknown as EventArgs<AppEvents, K>));
}
export function listen<K extends EventName>(name: K, listener: (payload: AppEvents[K]) => void) {
  return app.on(name, listener as never);
}
export function pass<M, K extends EventName<M>>(
  to: TypedEventBus<M>,
  name: K,
  ...args: EventArgs<M, K>
) {
  return [
    to.emit(name, ...args),
    to.emitAsync(name, ...args),
    to.waitFor(name, { rejectOn: name }),
  ];
}
export function wait<S extends EventSelector<Events>>(
  selector: S,
  options: WaitOptions<Events, S>,
) {
  return bus.waitFor(selector, options);
}
export function register<M>(
  options: TypedEventsOptions<M>,
  later: TypedEventsModuleAsyncOptions<M>,
) {
  return [
    TypedEventsModule.forRoot<M>(options),
    TypedEventsModule.forRootAsync<M>(later),
    new TypedEventBus<M>(options),
  ];
}
export function registerApp(options: TypedEventsOptions, later: TypedEventsModuleAsyncOptions) {
  return [TypedEventsModule.forRoot(options), TypedEventsModule.forRootAsync(later)];
}
export function careless<K extends EventName<Events>, Other extends string>(name: K, other: Other) {
  // @ts-expect-error not every event takes a number
  bus.emit(name, 1);
  // @ts-expect-error not every string is an event
  bus.waitFor(other);
}
export class Logged<M> extends TypedEventBus<M> {
  override publish<K extends Exclude<EventName<M>, symbol>>(name: K, ...args: EventArgs<M, K>) {
    return super.publish(name, ...args);
  }
  override off<const S extends EventSelector<M>>(
    selector: S,
    listener: (...args: never) => unknown,
  ) {
    super.off(selector, listener);
  }
}
bus.waitFor(`${text}.*`);
// A spy is typed by the method's parameters.
export const call: Parameters<typeof bus.emit> = ['order.created', order];
export const spy = (...[name]: Parameters<typeof bus.publish>): keyof Events => name;

// A partly typed map.
interface Partly extends OpenEvents {
  'order.created': Order;
}
const partly = new TypedEventBus<Partly>({ retain: 'other.*', schemas: { other: z.string() } });
partly.emit('undeclared');
partly.emit(Symbol('any'), 1, 2);
partly.on('undeclared', (a: number, b: string) => [a, b]);
partly.on('other.*', (a: number) => a);
partly.on('order.*', (given) => expectTypeOf(given).toEqualTypeOf<Order>());
// @ts-expect-error a declared event stays checked
partly.emit('order.created', 1);
// @ts-expect-error and so does a pattern over one
partly.on('order.*', (given: string) => given);

// The check that an app can keep: it stops compiling if the map accepts every name.
// @ts-expect-error the map is seen, and closed
export const check: EventName = 'not an event';

// Other emitters.
declare const tuples: {
  on(...args: ['a', (x: string) => void] | ['b', (n: number) => void]): void;
  off(...args: unknown[]): void;
};
declare const onlyOnce: {
  once(name: 'a', listener: (x: string) => void): void;
  once(name: 'b', listener: (n: number) => void): void;
};
expectTypeOf(await waitForEvent(tuples, 'b')).toEqualTypeOf<number>();
expectTypeOf(await waitForEvent(onlyOnce, 'a')).toEqualTypeOf<string>();

// Transactions.
expectTypeOf(bus.transaction(async () => order)).toEqualTypeOf<Promise<Order>>();
