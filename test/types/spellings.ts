import { expectTypeOf } from 'expect-type';
import { type EventArgs, type EventPayload, TypedEventBus } from 'nestjs-typed-events/core';
import { bus, Cart, type Events, type Job, SECRET, user, type User } from './events.js';

expectTypeOf<EventArgs<Events, 'done'>>().toEqualTypeOf<[]>();
expectTypeOf<EventArgs<Events, 'user'>>().toEqualTypeOf<[User]>();
expectTypeOf<EventArgs<Events, 'users'>>().toEqualTypeOf<[User[]]>();
expectTypeOf<EventArgs<Events, 'flag'>>().toEqualTypeOf<[boolean]>();
expectTypeOf<EventArgs<Events, 'either'>>().toEqualTypeOf<[string | number]>();
expectTypeOf<EventArgs<Events, 'maybe'>>().toEqualTypeOf<[string | undefined]>();
expectTypeOf<EventArgs<Events, 'shapes'>>().toEqualTypeOf<[[string] | [number, number]]>();
expectTypeOf<EventArgs<Events, 'mystery'>>().toEqualTypeOf<[unknown]>();
expectTypeOf<EventArgs<Events, 'anything'>>().toEqualTypeOf<[any]>();
expectTypeOf<EventArgs<Events, 'tick'>>().toEqualTypeOf<[number?]>();
expectTypeOf<EventArgs<Events, 'moved'>>().toEqualTypeOf<[string, number]>();
expectTypeOf<EventArgs<Events, 'logged'>>().toEqualTypeOf<[number, ...string[]]>();
expectTypeOf<EventArgs<Events, 'quote'>>().toEqualTypeOf<[string]>();
expectTypeOf<EventArgs<Events, 'lookup'>>().toEqualTypeOf<[string, boolean?]>();
expectTypeOf<EventArgs<Events, Cart.Emptied>>().toEqualTypeOf<[number]>();
expectTypeOf<EventArgs<Events, typeof SECRET>>().toEqualTypeOf<[Date]>();
expectTypeOf<EventArgs<Events, 'job.42'>>().toEqualTypeOf<[Job]>();
expectTypeOf<EventPayload<Events, 'done'>>().toEqualTypeOf<undefined>();
expectTypeOf<EventPayload<Events, 'tick'>>().toEqualTypeOf<number | undefined>();
expectTypeOf<EventPayload<Events, 'moved'>>().toEqualTypeOf<string>();

expectTypeOf(bus.emit('done')).toEqualTypeOf<boolean>();
bus.emit('user', user);
bus.emit('users', [user]);
bus.emit('flag', false);
bus.emit('maybe', undefined);
bus.emit('tick');
bus.emit('tick', 1);
bus.emit('moved', 'a', 1);
bus.emit('logged', 1, 'a', 'b');
bus.emit('quote', 'a');
bus.emit('lookup', 'a');
bus.emit(Cart.Emptied, 1);
bus.emit(SECRET, new Date());
bus.emit('job.42', { progress: 1 });

// @ts-expect-error a misspelt name
bus.emit('usr', user);
// @ts-expect-error another symbol
bus.emit(Symbol('secret'), new Date());
// @ts-expect-error a pattern cannot be emitted
bus.emit('order.*', { orderId: 'a' });
// @ts-expect-error a payload for an event without one
bus.emit('done', 1);
// @ts-expect-error a missing payload
bus.emit('user');
// @ts-expect-error a wrong payload
bus.emit('user', { id: 1 });
// @ts-expect-error an extra argument
bus.emit('user', user, user);
// @ts-expect-error an array is one payload
bus.emit('users', user, user);
// @ts-expect-error a union with undefined is not optional
bus.emit('maybe');
// @ts-expect-error an unknown payload is still required
bus.emit('mystery');
// @ts-expect-error an any payload is still one argument
bus.emit('anything', 1, 2);
// @ts-expect-error a wrong optional payload
bus.emit('tick', 'one');
// @ts-expect-error a tuple is the argument list
bus.emit('moved', ['a', 1]);
// @ts-expect-error a missing second argument
bus.emit('moved', 'a');
// @ts-expect-error a wrong rest argument
bus.emit('logged', 1, 'a', 2);
// @ts-expect-error a wrong argument of a function entry
bus.emit('quote', 1);
// @ts-expect-error a wrong payload in an open family
bus.emit('job.42', 1);

const _samples = { count: 0, names: ['a'] };
const sampled = new TypedEventBus<typeof _samples>();
expectTypeOf(await sampled.waitFor('names')).toEqualTypeOf<string[]>();
// @ts-expect-error a wrong payload for a sample value
sampled.emit('count', 'one');

const partly = new TypedEventBus<{ known: number; [name: string]: unknown }>();
expectTypeOf(await partly.waitFor('known')).toEqualTypeOf<number>();
expectTypeOf(await partly.waitFor('other')).toEqualTypeOf<unknown>();
// @ts-expect-error the declared part of a partly typed map is still checked
partly.emit('known', 'one');

const twoWay = new TypedEventBus<{ heard: number }, { said: string }>();
twoWay.on('heard', (value) => expectTypeOf(value).toEqualTypeOf<number>());
twoWay.emit('said', 'a');
// @ts-expect-error it can only be heard
twoWay.emit('heard', 1);
// @ts-expect-error it can only be emitted
twoWay.on('said', () => {});

// While AppEvents is empty, anything goes.
const untyped = new TypedEventBus({ retain: ['whatever'] });
untyped.emit('whatever', 1, 2);
untyped.emit(Symbol('any'));
untyped.on(['a', 'b.*'], (first: number, second: string) => [first, second]);
expectTypeOf(await untyped.waitFor('whatever', { match: { id: 1 } })).toBeAny();
