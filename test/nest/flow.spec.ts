import { expect, it } from '@jest/globals';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, compiled, hooks } from '../support/app.js';
import { manual } from '../support/flow.js';
import { range, turn, work } from '../support/helpers.js';

it('several @OnEvent decorators on one method share a queue only when their concurrency is equal', async () => {
  const { listener, started, end } = manual();
  class Orders {
    @OnEvent('created', { key: (text) => text[0] })
    @OnEvent('paid', { key: (renamed) => renamed.at(0), concurrency: 1, retry: { attempts: 2 } })
    @OnEvent('viewed', { key: (text) => text[0], concurrency: 2 })
    update(text) {
      return listener(text);
    }
    @OnEvent('mailed', { key: (text) => text[0] }) other(text) {
      return listener(text);
    }
  }
  const { bus } = await boot({ providers: [Orders] });
  for (const name of ['created', 'paid', 'viewed', 'mailed']) bus.emit(name, `x ${name}`);
  expect(started).toEqual(['x created', 'x viewed', 'x mailed']);
  await end('x created');
  expect(started.at(-1)).toBe('x paid');
  for (const text of started) await end(text);
});

it('several @OnEvent decorators on one method keep separate retry and timeout options while sharing a queue', async () => {
  const seen = [];
  class Orders {
    @OnEvent('retried', { concurrency: 1, retry: { attempts: 2, delay: 0 }, envelope: true })
    @OnEvent('limited', { concurrency: 1, timeout: 5000, envelope: true })
    update({ name, signal }: any) {
      seen.push(signal ? `${name} with a signal` : name);
      throw new Error('down');
    }
  }
  const { bus } = await boot({ providers: [Orders] });
  await Promise.allSettled([bus.emitAsync('retried'), bus.emitAsync('limited')]);
  expect(seen).toEqual(['retried', 'retried', 'limited with a signal']);
});

it('several @OnEvent decorators on one method debounce separately when their key functions differ', async () => {
  const seen = [];
  class Cache {
    @OnEvent('user', { debounce: 0, key: (event) => event.userId })
    @OnEvent('order', { debounce: 0, key: (event) => event.orderId })
    refresh(event) {
      seen.push(event);
    }
  }
  const { bus } = await boot({ providers: [Cache] });
  bus.emit('user', { userId: 1 });
  bus.emit('order', { orderId: 1 });
  await bus.idle();
  expect(seen).toEqual([{ userId: 1 }, { orderId: 1 }]);
});

it('the key option preserves event order when a handler emits while buffered startup events are being replayed', async () => {
  const seen = [];
  class Orders {
    constructor(@Inject(TypedEventBus) readonly bus) {
      bus.emit('created', 'created');
    }
    @OnEvent('created', { priority: 1 }) charge() {
      this.bus.emit('paid', 'paid');
    }
    @OnEvent(['created', 'paid'], { key: () => 1 }) update(step) {
      seen.push(step);
    }
  }
  await boot({ providers: [Orders] });
  expect(seen).toEqual(['created', 'paid']);
});

const SHARED_REQUEST = {};

it.each([
  ['new', 'there is no requestOf', undefined, [7]],
  ['new', 'requestOf returns a new object', () => ({}), [7]],
  ['new', 'requestOf returns the payload', ({ payload }) => payload, [7]],
  ['the same', 'requestOf returns a shared object', () => SHARED_REQUEST, [7, 7, 7]],
])(
  'each retry gets %s request-scoped instances when %s',
  async (_instances, _condition, requestOf, saved) => {
    @Injectable({ scope: Scope.REQUEST })
    class UnitOfWork {
      rows = [];
    }
    class Ledger {
      constructor(@Inject(UnitOfWork) readonly unit) {}
      @OnEvent('fee', { retry: { attempts: 3, delay: 0 }, envelope: true })
      book({ payload, attempt }: any) {
        this.unit.rows.push(payload.id);
        if (attempt < 3) throw new Error('database busy');
        return this.unit.rows;
      }
    }
    const { bus } = await boot({ providers: [Ledger, UnitOfWork] }, { requestOf });
    expect(await bus.emitAsync('fee', { id: 7 })).toEqual([saved]);
  },
);

it('app.close() delivers a follow-up event emitted by a batch handler before running onModuleDestroy', async () => {
  const steps = [];
  class Lines {
    constructor(@Inject(TypedEventBus) readonly bus) {}
    @OnEvent('order') async order() {
      await work(10);
      this.bus.emit('line');
    }
    @OnEvent('line', { batch: { size: 100, wait: 50 } }) async save() {
      await work(5);
      this.bus.emit('saved');
    }
    @OnEvent('saved') async index() {
      await work(20);
      steps.push('follow-up');
    }
    onModuleDestroy() {
      steps.push('onModuleDestroy');
    }
  }
  const { app, bus } = await boot({ providers: [Lines] });
  bus.emit('order');
  await app.close();
  expect(steps).toEqual(['follow-up', 'onModuleDestroy']);
});

it('several @OnEvent decorators on one method share a batch only when their envelope option is equal', async () => {
  const seen = [];
  const batch = { size: 9, wait: 60_000 };
  class Clicks {
    @OnEvent('a', { batch })
    @OnEvent('b', { batch })
    @OnEvent('c', { batch, envelope: true })
    store(all) {
      seen.push(all);
    }
  }
  const { app, bus } = await boot({ providers: [Clicks] });
  for (const name of ['a', 'b', 'c']) bus.emit(name, name);
  await app.close();
  expect(seen).toMatchObject([['a', 'b'], [{ name: 'c' }]]);
});

it('the times option counts per decorator when several @OnEvent decorators on one method have the same debounce', async () => {
  const seen = [];
  class Pages {
    @OnEvent('a', { debounce: 0, times: 1 }) @OnEvent('b', { debounce: 0 }) build(text) {
      seen.push(text);
    }
  }
  const { bus } = await boot({ providers: [Pages] });
  for (const n of [1, 2]) {
    bus.emit('b', `b${n}`);
    bus.emit('a', `a${n}`);
    await bus.idle();
  }
  expect(seen).toEqual(['b1', 'a1', 'b2']);
});

it('a request-scoped handler with key and retry finishes all attempts before the next event', async () => {
  const seen = [];
  @Injectable({ scope: Scope.REQUEST })
  class Invoice {
    constructor(@Inject(REQUEST) readonly request) {}
    @OnEvent('a', { key: () => 1, retry: { attempts: 2, delay: 0 }, timeout: 5000, envelope: true })
    async write({ attempt, signal }: any) {
      await turn();
      seen.push({ request: this.request.n, attempt, aborted: signal.aborted });
      if (attempt === 1) throw new Error('again');
    }
  }
  const { bus } = await boot({ providers: [Invoice] });
  await Promise.all([1, 2].map((n) => bus.emitAsync('a', { n })));
  expect(seen).toEqual([
    { request: 1, attempt: 1, aborted: false },
    { request: 1, attempt: 2, aborted: false },
    { request: 2, attempt: 1, aborted: false },
    { request: 2, attempt: 2, aborted: false },
  ]);
});

it('the batch option on a transient handler fails startup', async () => {
  @Injectable({ scope: Scope.TRANSIENT })
  class Batched {
    @OnEvent('a', { batch: { size: 1, wait: 1 } }) store() {}
  }
  await expect(boot({ providers: [Batched] })).rejects.toThrow(
    /Batched.store.*no one request. Move/,
  );
});

it('@OnEvent names the method in the error when group is combined with debounce', () => {
  class Mail {
    send() {}
  }
  const decorate = OnEvent('a', { group: 'g', debounce: 1 } as any);
  expect(() => decorate(Mail.prototype, 'send', {})).toThrow('@OnEvent on Mail.send has both');
});

it('app.close() flushes a partial batch before onModuleDestroy, on the first run and after a restart', async () => {
  const steps = [];
  class Clicks {
    @OnEvent('click', { batch: { size: 3, wait: 60_000 } }) async store(all) {
      await turn();
      steps.push(all);
    }
  }
  const early = {
    provide: 'early',
    inject: [TypedEventBus],
    useFactory: (bus) => range(4).map((n) => bus.emit('click', n)),
  };
  const destroy = hooks({ onModuleDestroy: () => steps.push('destroy') });
  const { module, bus } = await compiled({ providers: [Clicks, early, destroy] });
  const firstApp = await module.createNestApplication().init();
  await firstApp.close();
  expect(steps).toEqual([[0, 1, 2], [3], 'destroy']);
  const app = await module.createNestApplication().init();
  bus.emit('click', 4);
  await expect(bus.idle({ timeout: 30 })).rejects.toThrow('Still running: Clicks.store on "click"');
  await app.close();
  expect(steps).toEqual([[0, 1, 2], [3], 'destroy', [4], 'destroy']);
});
