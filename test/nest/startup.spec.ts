import { EventEmitter } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { Global, Injectable } from '@nestjs/common';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, closedAfterTest, hooks, moduleOf, testingModule } from '../support/app.js';
import { runScript } from '../support/child.js';
import { turn } from '../support/helpers.js';

@Injectable()
class Log {
  heard = [];
  @OnEvent('step') hear(step) {
    this.heard.push(step);
  }
}

/** Modules whose hooks run in the order given. */
function inOrder(...providers) {
  return providers.reduce(
    (earlier, provider) => [moduleOf({ imports: earlier, providers: [provider] })],
    [],
  );
}

it.each([undefined, new EventEmitter()])(
  'gives handlers every event of startup, once and in order (%#)',
  async (emitter) => {
    const early = jest.fn();
    @Injectable()
    class Eager {
      constructor(bus: TypedEventBus) {
        bus.on('step', early);
        bus.emit('step', 'constructor');
        bus.forget();
      }
    }
    const factory = {
      provide: 'factory',
      inject: [TypedEventBus, Eager],
      useFactory: (bus) => turn().then(() => bus.emitAsync('step', 'factory')),
    };
    const global = moduleOf({
      providers: [hooks({ onModuleInit: (bus) => bus.emit('step', 'global') })],
    });
    Global()(global);
    const deep = hooks({
      onModuleInit: (bus) => bus.emit('step', 'init'),
      onApplicationBootstrap: (bus) => bus.emit('step', 'bootstrap'),
    });
    const { app } = await boot(
      { imports: [global, ...inOrder(deep, Log)], providers: [Eager, factory] },
      { emitter },
    );
    const steps = ['constructor', 'factory', 'global', 'init', 'bootstrap'];
    expect(app.get(Log).heard).toEqual(early.mock.calls.flat());
    // Whether a global module's hook comes before a deep one's depends on Nest's version.
    expect(app.get(Log).heard.toSorted()).toEqual(steps.toSorted());
  },
);

it('does not replay what a handler emits while the backlog is being delivered', async () => {
  @Injectable()
  class Relay {
    constructor(readonly bus: TypedEventBus) {
      bus.emit('start');
    }
    @OnEvent('start') hear() {
      this.bus.emit('step', 'follow-up');
    }
  }
  const { app } = await boot({ providers: [Relay, Log] });
  expect(app.get(Log).heard).toEqual(['follow-up']);
});

it('holds an early error event for its handler, and throws one that has none', async () => {
  const failing = {
    provide: 'failing',
    inject: [TypedEventBus],
    useFactory: (bus) => bus.emit('error', new Error('early')),
  };
  class Catcher {
    caught = [];
    @OnEvent('error') hear(error) {
      this.caught.push(error.message);
    }
  }
  expect((await boot({ providers: [failing, Catcher] })).app.get(Catcher).caught).toEqual([
    'early',
  ]);
  await expect(boot({ providers: [failing] })).rejects.toThrow('early');
});

it('answers waits from memory until the last hook has returned, then keeps only retain', async () => {
  const seen = [];
  const emitter = hooks({
    onModuleInit: (bus) => [1, 2, 3].forEach((n) => bus.emit('n', n) + bus.emit('kept', n)),
  });
  const waiter = hooks({
    onModuleInit: async (bus) =>
      seen.push(
        await bus.waitFor('n'),
        await bus.waitFor('n', { match: 1 }),
        await bus.waitForMany('n', 2),
      ),
  });
  const last = hooks({
    onApplicationBootstrap: (bus) => turn().then(async () => seen.push(await bus.waitFor('n'))),
  });
  class Listener {
    @OnEvent('n') hear() {}
  }
  const { bus } = await boot(
    { imports: inOrder(emitter, waiter), providers: [last, Listener] },
    { retain: ['kept'] },
  );
  expect([seen, await bus.waitFor('kept')]).toEqual([[3, 1, [2, 3], 3], 3]);
  await expect(bus.waitFor('n', { timeout: 1 })).rejects.toThrow(
    'Timed out after 1 ms waiting for "n".',
  );
});

it('bounds that memory, and warns once', async () => {
  const flood = {
    provide: 'flood',
    inject: [TypedEventBus],
    useFactory: (bus) => Array.from({ length: 10_002 }, (_, n) => bus.emit('step', n)),
  };
  const { app, logs } = await boot({ providers: [flood, Log] });
  expect([app.get(Log).heard.length, app.get(Log).heard[0]]).toEqual([10_000, 2]);
  expect(logs.error).toEqual([expect.stringContaining('More than 10000 events')]);
});

it('lets published events give way first when that memory is full', async () => {
  const seen = [];
  async function onModuleInit(bus) {
    bus.emit('db.ready', 'kept');
    await Promise.all(Array.from({ length: 10_001 }, () => bus.publish('traffic')));
    seen.push(await bus.waitFor('db.ready', { timeout: 1 }));
  }
  await boot({ providers: [hooks({ onModuleInit })] });
  expect(seen).toEqual(['kept']);
});

it.each([
  ['before', (bus, error) => void turn().then(() => bus.reject('db.ready', error))],
  ['after', (bus, error) => bus.reject('db.ready', error)],
])('fails the boot with the error of reject, when the waiter came %s', async (_, fail) => {
  const error = new Error('no database');
  const imports = inOrder(
    hooks({ onModuleInit: (bus) => fail(bus, error) }),
    hooks({ onModuleInit: (bus) => bus.waitFor('db.ready') }),
  );
  await expect(boot({ imports })).rejects.toBe(error);
});

it('says in a timeout that the app was never initialised, and leaves nothing on the process', async () => {
  const before = process.listenerCount('beforeExit');
  const app = closedAfterTest(await testingModule({ providers: [Log] }).compile());
  await expect(app.get(TypedEventBus).waitFor('a', { timeout: 1 })).rejects.toThrow(
    'await app.init()',
  );
  app.get(TypedEventBus).waitFor('floating');
  expect(process.listenerCount('beforeExit')).toBe(before + 1);
  await app.init();
  expect(process.listenerCount('beforeExit')).toBe(before);
});

describe('in a process of its own', () => {
  const start = (scenario) =>
    runScript(new URL('fixtures/startup.js', import.meta.url), [scenario]);

  it('a deadlock on a plain emitter exits with code 0 and no word', async () => {
    expect(await start('plain').exited).toMatchObject({ code: 0, output: '' });
  });

  it.each(['deadlock', 'race', 'factory', 'http', 'shared'])(
    'a deadlock fails loudly: %s',
    async (scenario) => {
      const { code, output } = await start(scenario).exited;
      expect(code).toBe(1);
      expect(output).toMatch(/StartupDeadlockError.*"db.ready" at .*startup\.js:\d+/);
      expect(output).toContain(
        scenario === 'factory' ? 'a factory cannot await' : 'Import the emitting module',
      );
      expect(output).not.toMatch(/floating wait rejected|started/);
      expect(output.includes('boot failed')).toBe(scenario !== 'shared');
    },
  );

  it('a deadlock with an open handle draws a warning', async () => {
    const [warning] = await start('handle').printed(/WARN.*db\.ready.*\n/);
    expect(warning).toMatch(
      /"db.ready" at .*startup\.js:\d+.* pending for 20 ms.*Import the emitting module/,
    );
  });

  it.each(['slow', 'floating'])('a %s wait goes unharmed', async (scenario) => {
    const { code, output } = await start(scenario).exited;
    expect([code, output]).toEqual([0, expect.stringContaining('started')]);
    expect(output).not.toMatch(/Deadlock|rejected/);
  });

  it('a wait in an app that is never started goes unharmed', async () => {
    expect(await start('unstarted').exited).toMatchObject({ code: 0, output: '' });
  });
});
