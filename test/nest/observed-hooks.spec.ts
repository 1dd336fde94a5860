import { expect, it, jest } from '@jest/globals';
import { boot, compiled, hooks } from '../support/app.js';

/** The bus observes init hooks only if it has a transport. This one carries nothing. */
const done = async () => {};
const transport = {
  open: () => ({ ready: done, publish: done, join: () => () => {}, stop: done, close: done }),
};

const provide = (...values) => values.map((useValue) => ({ provide: Symbol('value'), useValue }));

class Service {
  #calls: string[] = [];
  get calls() {
    return this.#calls;
  }
  onModuleInit() {
    this.#calls.push('init');
  }
  async onApplicationBootstrap() {
    this.#calls.push('bootstrap');
  }
}

it('runs each hook once, and leaves plain, sealed and frozen instances as they were', async () => {
  const services = [new Service(), Object.seal(new Service()), Object.freeze(new Service())];
  await boot({ providers: provide(...services) }, { transport });
  for (const service of services) {
    expect([service.calls, Reflect.ownKeys(service)]).toEqual([['init', 'bootstrap'], []]);
  }
});

it('keeps a spy on a hook, whether it was set before or during startup', async () => {
  const service = new Service();
  const before = jest.spyOn(service, 'onModuleInit');
  let during;
  const spying = hooks({
    onModuleInit: () => void (during = jest.spyOn(service, 'onApplicationBootstrap')),
  });
  await boot({ providers: [...provide(service), spying] }, { transport });
  expect(service.onModuleInit).toBe(before);
  expect(service.onApplicationBootstrap).toBe(during);
  expect(service.calls).toEqual(['init', 'bootstrap']);
});

it('runs no more getters and proxy traps than an app without a transport', async () => {
  async function touches(options) {
    const seen = [];
    const getter = {
      get onModuleInit() {
        return void seen.push('getter');
      },
    };
    const traps = new Proxy({}, { get: (_, trap) => void seen.push(trap) });
    const proxy = new Proxy(new Service(), traps);
    const empty = new Proxy({}, traps);
    Object.assign(proxy, { onModuleInit() {}, onApplicationBootstrap() {} });
    await boot({ providers: provide(getter, proxy, Object.create(empty)) }, options);
    return [...seen];
  }
  expect(await touches({ transport })).toEqual(await touches({}));
});

it('touches no instance without a transport', async () => {
  const service = new Service();
  let keys;
  const looking = hooks({ onModuleInit: () => (keys = Reflect.ownKeys(service)) });
  await boot({ providers: [looking, ...provide(service)] });
  expect(keys).toEqual([]);
});

it('leaves nothing on instances or the process when a hook throws', async () => {
  const listeners = process.listenerCount('beforeExit');
  const [service, error] = [new Service(), new Error('no database')];
  const failing = hooks({
    onModuleInit() {
      throw error;
    },
  });
  await expect(boot({ providers: [failing, ...provide(service)] }, { transport })).rejects.toBe(
    error,
  );
  expect([Reflect.ownKeys(service), process.listenerCount('beforeExit')]).toEqual([[], listeners]);
});

it('leaves nothing on the process when an app is built and not started', async () => {
  const listeners = process.listenerCount('beforeExit');
  await compiled({}, { transport });
  expect(process.listenerCount('beforeExit')).toBe(listeners);
});
