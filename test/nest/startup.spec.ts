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

it.each([
  ['without', undefined],
  ['with', new EventEmitter()],
])(
  'handlers receive every startup event once and in order, %s an external emitter',
  async (_, emitter) => {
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
    // The hook order of global and deeply imported modules depends on the Nest version.
    expect(app.get(Log).heard.toSorted()).toEqual(steps.toSorted());
  },
);

it('an event that a handler emits during the startup replay is delivered only once', async () => {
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

describe('an "error" event emitted before handlers are bound', () => {
  const failing = {
    provide: 'failing',
    inject: [TypedEventBus],
    useFactory: (bus) => bus.emit('error', new Error('early')),
  };
  it('is buffered for an @OnEvent("error") handler', async () => {
    class Catcher {
      caught = [];
      @OnEvent('error') hear(error) {
        this.caught.push(error.message);
      }
    }
    const { app } = await boot({ providers: [failing, Catcher] });
    expect(app.get(Catcher).caught).toEqual(['early']);
  });

  it('fails startup when there is no handler', async () => {
    await expect(boot({ providers: [failing] })).rejects.toThrow('early');
  });
});

it('waitFor() resolves with any earlier event during startup, but after startup only with a retained event', async () => {
  const seen: Record<string, unknown> = {};
  const emitter = hooks({
    onModuleInit(bus) {
      for (const n of [1, 2, 3]) {
        bus.emit('n', n);
        bus.emit('kept', n);
      }
    },
  });
  const waiter = hooks({
    async onModuleInit(bus) {
      seen.latest = await bus.waitFor('n');
      seen.matched = await bus.waitFor('n', { match: 1 });
      seen.lastTwo = await bus.waitForMany('n', 2);
    },
  });
  const last = hooks({
    async onApplicationBootstrap(bus) {
      await turn();
      seen.inLastHook = await bus.waitFor('n');
    },
  });
  class Listener {
    @OnEvent('n') hear() {}
  }
  const { bus } = await boot(
    { imports: inOrder(emitter, waiter), providers: [last, Listener] },
    { retain: ['kept'] },
  );
  expect(seen).toEqual({ latest: 3, matched: 1, lastTwo: [2, 3], inLastHook: 3 });
  expect(await bus.waitFor('kept')).toBe(3);
  await expect(bus.waitFor('n', { timeout: 1 })).rejects.toThrow(
    'Timed out after 1 ms waiting for "n".',
  );
});

it('the startup buffer drops the oldest events beyond 10,000, with one logged error', async () => {
  const flood = {
    provide: 'flood',
    inject: [TypedEventBus],
    useFactory: (bus) => Array.from({ length: 10_002 }, (_, n) => bus.emit('step', n)),
  };
  const { app, logs } = await boot({ providers: [flood, Log] });
  expect(app.get(Log).heard.length).toBe(10_000);
  expect(app.get(Log).heard[0]).toBe(2);
  expect(logs.error).toEqual([expect.stringContaining('More than 10000 events')]);
});

it('a full startup buffer drops publish() events before emit() events', async () => {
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
])(
  'reject() fails startup with the given error when waitFor() was called %s reject()',
  async (_, fail) => {
    const error = new Error('no database');
    const imports = inOrder(
      hooks({ onModuleInit: (bus) => fail(bus, error) }),
      hooks({ onModuleInit: (bus) => bus.waitFor('db.ready') }),
    );
    await expect(boot({ imports })).rejects.toBe(error);
  },
);

it('a waitFor() timeout before init() advises calling app.init()', async () => {
  const app = closedAfterTest(await testingModule({ providers: [Log] }).compile());
  await expect(app.get(TypedEventBus).waitFor('a', { timeout: 1 })).rejects.toThrow(
    'await app.init()',
  );
});

it('init() removes the beforeExit listener that an earlier waitFor() added', async () => {
  const before = process.listenerCount('beforeExit');
  const app = closedAfterTest(await testingModule({ providers: [Log] }).compile());
  // The wait that times out and the pending wait must add only one listener between them.
  await expect(app.get(TypedEventBus).waitFor('a', { timeout: 1 })).rejects.toThrow('Timed out');
  app.get(TypedEventBus).waitFor('floating');
  expect(process.listenerCount('beforeExit')).toBe(before + 1);
  await app.init();
  expect(process.listenerCount('beforeExit')).toBe(before);
});

describe('startup deadlock detection, in a child process', () => {
  const start = (scenario) =>
    runScript(new URL('fixtures/startup.js', import.meta.url), [scenario]);

  it('baseline: a deadlock on a plain EventEmitter exits silently with code 0', async () => {
    expect(await start('plain').exited).toMatchObject({ code: 0, output: '' });
  });

  it.each(['deadlock', 'race', 'factory', 'http', 'shared'])(
    'a deadlocked waitFor() makes the process exit with code 1 and a StartupDeadlockError (scenario "%s")',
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

  it('a deadlocked waitFor() logs a warning when an open handle keeps the process alive', async () => {
    const [warning] = await start('handle').printed(/WARN.*db\.ready.*\n/);
    expect(warning).toMatch(
      /"db.ready" at .*startup\.js:\d+.* pending for 20 ms.*Import the emitting module/,
    );
  });

  it.each(['slow', 'floating'])(
    'a waitFor() that does not block startup forever is not reported as a deadlock (scenario "%s")',
    async (scenario) => {
      const { code, output } = await start(scenario).exited;
      expect(code).toBe(0);
      expect(output).toContain('started');
      expect(output).not.toMatch(/Deadlock|rejected/);
    },
  );

  it('a waitFor() in an app that never calls init() is not reported as a deadlock', async () => {
    expect(await start('unstarted').exited).toMatchObject({ code: 0, output: '' });
  });
});
