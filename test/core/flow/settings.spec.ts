import { expect, it } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';

const key = () => 1;
const batch = { size: 1, wait: 0 };

it.each([
  [
    { concurrency: 0 },
    '"concurrency" of on() for send must be a whole number of 1 or more, but is 0',
  ],
  [{ concurrency: 1.5 }, '"concurrency"'],
  [{ key: 'id' }, '"key" of on() for send must be a function'],
  [{ key: false }, '"key"'],
  [{ debounce: -1 }, 'a finite number of milliseconds, 0 or more, or { wait, maxWait? }'],
  [{ debounce: Infinity }, '"debounce"'],
  [{ debounce: {} }, '"debounce.wait" of on() for send must be'],
  [{ debounce: { wait: 1, maxWait: NaN } }, '"maxWait"'],
  [{ debounce: { wait: 2, maxWait: 1 } }, 'a "debounce.maxWait" below its "wait". Raise it'],
  [{ batch: 5 }, 'must be { size, wait }'],
  [{ batch: { size: 0, wait: 1 } }, '"size"'],
  [{ batch: { size: 1 } }, '"batch.wait"'],
  [{ batch: { ...batch, max: 1 } }, '"batch" of on() for send has no option "max"'],
  [{ retry: 3 }, 'must be { attempts, delay?, when? }'],
  [{ retry: {} }, '"retry.attempts"'],
  [{ retry: { attempts: 0 } }, '"attempts"'],
  [{ retry: { attempts: 1, delay: '1s' } }, '"delay"'],
  [{ retry: { attempts: 1, when: true } }, '"when"'],
  [{ timeout: 0 }, 'a number of milliseconds above 0'],
  [{ timeout: '5' }, '"timeout"'],
  [{ key, maxQueued: -1 }, 'a whole number of 0 or more'],
  [{ maxQueued: 5, timeout: 1 }, 'on() for send has "maxQueued", but no queue. Add "concurrency"'],
  [{ debounce: 1, batch }, 'both "debounce" and "batch". Keep'],
  [{ group: 'g', debounce: 0 }, 'both "group" and "debounce"'],
  [{ group: 'g', batch }, 'both "group" and "batch"'],
  [{ afterCommit: false, batch }, '"batch" always waits for the commit'],
])('on() throws for the invalid options %j', (options: any, message) => {
  const bus = new TypedEventBus();
  expect(() => bus.on('a', function send() {}, options)).toThrow(message);
  expect(bus.listenerCount()).toBe(0);
});

it.each([
  { concurrency: Infinity, maxQueued: Infinity, timeout: Infinity },
  { key, maxQueued: 0, afterCommit: false },
  { group: 'g', concurrency: 1, retry: { attempts: 1 }, timeout: 1 },
  { debounce: { wait: 0, maxWait: 0 }, afterCommit: true },
  { retry: { attempts: Infinity, delay: () => 1 }, maxQueued: 1 },
  { batch, defer: true },
  { defer: false, key: undefined },
])('on() accepts the options %j and calls the listener', async (options: any) => {
  const bus = new TypedEventBus();
  const seen = [];
  bus.on('a', (n) => seen.push(Number(n)), options);
  bus.emit('a', 1);
  await bus.idle();
  expect(seen).toEqual([1]);
});
