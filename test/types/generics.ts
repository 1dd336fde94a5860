import { EventEmitter } from 'node:events';
import { expectTypeOf } from 'expect-type';
import {
  type EventArgs,
  type EventName,
  type EventPayload,
  type EventsOf,
  type StrictEventEmitter,
  TypedEventBus,
} from 'nestjs-typed-events/core';
import * as v from 'valibot';
import { z } from 'zod';
import { bus, type Events, type User } from './events.js';

// Wrappers compile without casts, over one map and over any map.
export function emit<K extends EventName<Events>>(name: K, ...args: EventArgs<Events, K>) {
  return bus.emit(name, ...args);
}
export function on<K extends EventName<Events>>(
  name: K,
  fn: (...args: EventArgs<Events, K>) => void,
) {
  return bus.on(name, fn);
}
export function wait<K extends keyof Events>(name: K): Promise<EventPayload<Events, K>> {
  return bus.waitFor(name, { timeout: 100 });
}
expectTypeOf(await wait('user')).toEqualTypeOf<User>();
// @ts-expect-error the wrapper is as strict as the bus
emit('user', 1);

class Audited<M> extends TypedEventBus<M> {
  override emit<K extends EventName<M>>(name: K, ...args: EventArgs<M, K>): boolean {
    return super.emit(name, ...args);
  }
  listen<K extends EventName<M>>(name: K, fn: (...args: EventArgs<M, K>) => void) {
    return this.on(name, fn);
  }
  async next<K extends EventName<M>>(name: K): Promise<EventPayload<M, K>> {
    return this.waitFor(name);
  }
}
expectTypeOf(await new Audited<Events>().next('flag')).toEqualTypeOf<boolean>();

class Door extends TypedEventBus<{ opened: [by: string] }> {
  open() {
    this.emit('opened', 'me');
    // @ts-expect-error a wrong payload inside a subclass
    this.emit('opened', 1);
  }
}
new Door().on('opened', (by) => expectTypeOf(by).toEqualTypeOf<string>());

// Schemas.
const schemas = {
  signup: z.object({ age: z.string().transform(Number) }),
  point: v.tuple([v.number(), v.number()]),
};
const parsed = new TypedEventBus<EventsOf<typeof schemas>, EventsOf<typeof schemas, 'input'>>({
  schemas,
});
parsed.emit('signup', { age: '7' });
parsed.emit('point', [1, 2]);
expectTypeOf(await parsed.waitFor('signup')).toEqualTypeOf<{ age: number }>();
expectTypeOf(await parsed.waitFor('point')).toEqualTypeOf<[number, number]>();
// @ts-expect-error the output where the input goes
parsed.emit('signup', { age: 7 });
// @ts-expect-error a schema for an undeclared event
new TypedEventBus<Events>({ schemas: { usr: z.string() } });
// @ts-expect-error an undeclared event to retain
new TypedEventBus<Events>({ retain: ['usr'] });
// @ts-expect-error not an emitter
new TypedEventBus<Events>({ emitter: { emit() {} } });

new TypedEventBus<Events>({
  onError: (_error, { event }) =>
    event.name === 'user' && expectTypeOf(event.payload).toEqualTypeOf<User>(),
});

// A map on someone else's emitter.
const strict: StrictEventEmitter<EventEmitter, { heard: number }, { said: [string, string] }> =
  new EventEmitter();
strict.on('heard', (n) => expectTypeOf(n).toEqualTypeOf<number>()).once('heard', () => {});
expectTypeOf(strict.emit('said', 'a', 'b')).toEqualTypeOf<boolean>();
strict.setMaxListeners(1);
new TypedEventBus({ emitter: strict });
// @ts-expect-error it can only be heard
strict.emit('heard', 1);
// @ts-expect-error it can only be emitted, also further down a chain
strict.on('heard', () => {}).on('said', () => {});
