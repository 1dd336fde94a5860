import { expect, it, jest } from '@jest/globals';
import { boot, compiled, hooks } from '../support/app.js';

/** The bus observes init hooks only if it has a transport. This transport is a no-op. */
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

it('startup with a transport runs each init hook once without altering plain, sealed or frozen providers', async () => {
  const services = [new Service(), Object.seal(new Service()), Object.freeze(new Service())];
  await boot({ providers: provide(...services) }, { transport });
  for (const service of services) {
    expect(service.calls).toEqual(['init', 'bootstrap']);
    expect(Reflect.ownKeys(service)).toEqual([]);
  }
});

it('startup with a transport preserves spies put on init hooks before or during startup', async () => {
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

it('startup with a transport triggers no extra getters or proxy traps on providers', async () => {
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

it('startup without a transport adds no properties to providers', async () => {
  const service = new Service();
  let keys;
  const looking = hooks({ onModuleInit: () => (keys = Reflect.ownKeys(service)) });
  await boot({ providers: [looking, ...provide(service)] });
  expect(keys).toEqual([]);
});

it("a failed startup with a transport restores the providers' original init hooks and removes the beforeExit listener", async () => {
  const listeners = process.listenerCount('beforeExit');
  const service = new Service();
  const error = new Error('no database');
  const failing = hooks({
    onModuleInit() {
      throw error;
    },
  });
  await expect(boot({ providers: [failing, ...provide(service)] }, { transport })).rejects.toBe(
    error,
  );
  expect(Reflect.ownKeys(service)).toEqual([]);
  expect(process.listenerCount('beforeExit')).toEqual(listeners);
});

it('compile() with a transport adds no beforeExit listener before init()', async () => {
  const listeners = process.listenerCount('beforeExit');
  await compiled({}, { transport });
  expect(process.listenerCount('beforeExit')).toBe(listeners);
});
