import { expect, it } from '@jest/globals';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, compiled, hooks } from '../support/app.js';
import { manual } from '../support/flow.js';
import { range, turn, work } from '../support/helpers.js';

it('shares a queue between stacked decorators whose concurrency is equal', async () => {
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

it('keeps the retry and the timeout of each decorator that shares a queue', async () => {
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

it('keeps the debounce windows of decorators with different keys apart', async () => {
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

it('keeps the order of a key when a handler emits during the replay of startup', async () => {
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
  ['no requestOf', undefined, [7]],
  ['a requestOf that makes a new request', () => ({}), [7]],
  ['a requestOf that returns the payload', ({ payload }) => payload, [7]],
  ['a requestOf that returns a shared request', () => SHARED_REQUEST, [7, 7, 7]],
])('resolves the request-scoped instances of a retry with %s', async (_, requestOf, saved) => {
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
});

it('waits for the follow-up of a batch handler before onModuleDestroy', async () => {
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

it('shares a batch only between decorators that take it in the same form', async () => {
  const [seen, batch] = [[], { size: 9, wait: 60_000 }];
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

it("counts a decorator's times although another has the same window", async () => {
  const seen = [];
  class Pages {
    @OnEvent('a', { debounce: 0, times: 1 }) @OnEvent('b', { debounce: 0 }) build(text) {
      seen.push(text);
    }
  }
  const { bus } = await boot({ providers: [Pages] });
  for (const n of [1, 2]) await bus.idle(void ['b', 'a'].map((name) => bus.emit(name, name + n)));
  expect(seen).toEqual(['b1', 'a1', 'b2']);
});

it('queues and retries a request-scoped handler, and refuses it a batch', async () => {
  const seen = [];
  @Injectable({ scope: Scope.REQUEST })
  class Invoice {
    constructor(@Inject(REQUEST) readonly request) {}
    @OnEvent('a', { key: () => 1, retry: { attempts: 2, delay: 0 }, timeout: 5000, envelope: true })
    async write({ attempt, signal }: any) {
      await turn();
      seen.push([this.request.n, attempt, signal.aborted]);
      if (attempt === 1) throw new Error('again');
    }
  }
  const { bus } = await boot({ providers: [Invoice] });
  await Promise.all([1, 2].map((n) => bus.emitAsync('a', { n })));
  expect(seen).toEqual(
    [1, 2].flatMap((n) => [
      [n, 1, false],
      [n, 2, false],
    ]),
  );

  @Injectable({ scope: Scope.TRANSIENT })
  class Batched {
    @OnEvent('a', { batch: { size: 1, wait: 1 } }) store() {}
  }
  await expect(boot({ providers: [Batched] })).rejects.toThrow(
    /Batched.store.*no one request. Move/,
  );
});

it('names the handler whose options cannot work', () => {
  class Mail {
    send() {}
  }
  const decorate = OnEvent('a', { group: 'g', debounce: 1 } as any);
  expect(() => decorate(Mail.prototype, 'send', {})).toThrow('@OnEvent on Mail.send has both');
});

it('batches the replay of startup, ends windows before the hooks, and waits again when reopened', async () => {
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
  await (await module.createNestApplication().init()).close();
  const app = await module.createNestApplication().init();
  bus.emit('click', 4);
  await expect(bus.idle({ timeout: 30 })).rejects.toThrow('Still running: Clicks.store on "click"');
  await app.close();
  expect(steps).toEqual([[0, 1, 2], [3], 'destroy', [4], 'destroy']);
});
