import { expect, it } from '@jest/globals';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, compiled, hooks } from '../support/app.js';
import { manual } from '../support/flow.js';
import { range, turn } from '../support/helpers.js';

it('shares queues between stacked decorators with equal options, in one instance', async () => {
  const { listener, started, end } = manual();
  class Orders {
    @OnEvent('created', { key: (text) => text[0], retry: { attempts: 2, delay: undefined } })
    @OnEvent('paid', { retry: { attempts: 2 }, key: (text) => text[0], priority: 1 })
    @OnEvent('viewed', { key: (text) => text[0], retry: { attempts: 3 } })
    @OnEvent('rated', { key: (text) => text.at(0), retry: { attempts: 2 } })
    update(text) {
      return listener(text);
    }
    @OnEvent('mailed', { key: (text) => text[0], retry: { attempts: 2 } }) other(text) {
      return listener(text);
    }
  }
  const { bus } = await boot({ providers: [Orders] });
  for (const name of ['created', 'paid', 'viewed', 'rated', 'mailed']) bus.emit(name, `x ${name}`);
  expect(started).toEqual(['x created', 'x viewed', 'x rated', 'x mailed']);
  for (const text of [...started, 'x paid']) await end(text);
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
