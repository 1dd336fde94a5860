import { expectTypeOf } from 'expect-type';
import type { WaitPromise } from 'nestjs-typed-events/core';
import type { Observable } from 'rxjs';
import { bus, type Payment, SECRET, type User } from './events.js';

type Paid = Extract<Payment, { status: 'paid' }>;
const isPaid = (payment: Payment): payment is Paid => payment.status === 'paid';

expectTypeOf(bus.waitFor('user')).toEqualTypeOf<WaitPromise<User>>();
expectTypeOf(await bus.waitFor('done')).toEqualTypeOf<undefined>();
expectTypeOf(await bus.waitFor(['user', 'flag'])).toEqualTypeOf<User | boolean>();
expectTypeOf(await bus.waitFor('moved', { multiArgs: true })).toEqualTypeOf<[string, number]>();
expectTypeOf((await bus.waitFor('user', { envelope: true })).name).toEqualTypeOf<'user'>();
expectTypeOf(await bus.waitFor('order.paid', { filter: isPaid })).toEqualTypeOf<Paid>();
expectTypeOf(
  await bus.waitFor('order.paid', { filter: (payment): payment is Paid => 'amount' in payment }),
).toEqualTypeOf<Paid>();
expectTypeOf(
  await bus.waitFor('moved', { filter: async (sku, n) => sku.length > n }),
).toEqualTypeOf<string>();
expectTypeOf(
  (await bus.waitFor('order.paid', { filter: isPaid, envelope: true })).payload.amount,
).toEqualTypeOf<number>();
bus.waitFor('user', { match: { address: { city: 'Oslo' } }, rejectOn: ['done', 'order.*'] });
bus.waitFor('order.*', { match: { orderId: 'a' }, timeout: 1, trigger: () => 1 }).cancel();

const winner = await bus.waitForAny(['user', 'flag']);
if (winner.name === 'flag') expectTypeOf(winner.payload).toEqualTypeOf<boolean>();
else expectTypeOf(winner.payload).toEqualTypeOf<User>();
expectTypeOf(await bus.waitForAll(['user', 'done', SECRET])).toEqualTypeOf<
  [User, undefined, Date]
>();
expectTypeOf(await bus.waitForMany('user', 2)).toEqualTypeOf<User[]>();
expectTypeOf(bus.observe('order.paid', { filter: isPaid })).toEqualTypeOf<Observable<Paid>>();
expectTypeOf(bus.iterate('user', { endOn: 'done' })).toEqualTypeOf<AsyncIterableIterator<User>>();

// @ts-expect-error a misspelt name
bus.waitFor('usr');
// @ts-expect-error a pattern that matches nothing
bus.waitFor('usr.*');
// @ts-expect-error a misspelt name
bus.waitForAny(['user', 'flg']);
// @ts-expect-error a misspelt name
bus.waitForAll(['user', 'flg']);
// @ts-expect-error a missing count
bus.waitForMany('user');
// @ts-expect-error a misspelt field
bus.waitFor('user', { match: { adress: {} } });
// @ts-expect-error a wrong nested value
bus.waitFor('user', { match: { address: { zip: 'one' } } });
// @ts-expect-error a misspelt name in rejectOn
bus.waitFor('user', { rejectOn: ['dne'] });
// @ts-expect-error a wrong filter parameter
bus.waitFor('user', { filter: (value: number) => value > 1 });
// @ts-expect-error only a filter narrows, not the type that is expected
export const assumed: Promise<Paid> = bus.waitFor('order.paid');
// @ts-expect-error a misspelt name
bus.reject('usr', new Error());
// @ts-expect-error a misspelt name
bus.observe('usr');
// @ts-expect-error an unknown overflow policy
bus.iterate('user', { overflow: 'block' });
// @ts-expect-error a symbol cannot be published
bus.publish(SECRET, new Date());
