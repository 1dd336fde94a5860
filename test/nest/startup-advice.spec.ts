import { createRequire } from 'node:module';
import { describe, expect, it } from '@jest/globals';
import { Global, Inject } from '@nestjs/common';
import { TypedEventBus } from 'nestjs-typed-events';
import { boot, moduleOf } from '../support/app.js';
import { runScript } from '../support/child.js';
import { rejection } from '../support/helpers.js';

const nestMajor = parseInt(
  createRequire(import.meta.url)('../../node_modules/@nestjs/core/package.json').version,
);
const waitForStore = (bus) => bus.waitFor('store.ready', { timeout: 20 });
const adviceOf = async (metadata) => (await rejection(boot(metadata))).message;

class Meter {
  constructor(@Inject(TypedEventBus) readonly bus) {}
}

class Store {
  constructor(@Inject(Meter) readonly meter) {}
  onModuleInit() {
    this.meter.bus.emit('store.ready');
  }
}

class Shelf {
  constructor(@Inject(TypedEventBus) readonly bus) {}
  async onModuleInit() {
    await waitForStore(this.bus);
  }
}

describe('the error of a waitFor() that times out during startup', () => {
  it('advises importing the emitting module when a later module has an onModuleInit', async () => {
    const metadata = { imports: [moduleOf({ providers: [Shelf] })], providers: [Meter, Store] };
    expect(await adviceOf(metadata)).toContain('Import the emitting module');
  });

  (nestMajor >= 12 ? it : it.skip)(
    'advises injecting the emitting provider when that provider starts later in the same module',
    async () => {
      const advice = await adviceOf({ providers: [Meter, Store, Shelf] });
      expect(advice).toMatch(/onModuleInit of Store only after that of Shelf.*inject/);
      expect(advice).not.toContain('later module');
    },
  );

  (nestMajor >= 11 ? it : it.skip)(
    'explains that a global module starts before the modules it imports',
    async () => {
      const imports = [moduleOf({ providers: [Meter, Store] })];
      const shelves = moduleOf({ imports, providers: [Shelf] }, 'Shelves');
      Global()(shelves);
      const advice = await adviceOf({ imports: [shelves] });
      expect(advice).toContain('Shelves is global');
      expect(advice).not.toContain('Import the emitting module');
    },
  );

  it('advises emitting in onModuleInit when the wait is in onApplicationBootstrap', async () => {
    class Late {
      constructor(@Inject(TypedEventBus) readonly bus) {}
      onApplicationBootstrap() {
        return waitForStore(this.bus);
      }
    }
    const advice = await adviceOf({ providers: [Late] });
    expect(advice).toContain('Emit the event in onModuleInit');
    expect(advice).not.toContain('move the wait');
  });

  it('explains that hooks run only after all factories when the wait is in a factory', async () => {
    const factory = { provide: 'shelf', inject: [TypedEventBus], useFactory: waitForStore };
    const advice = await adviceOf({ providers: [factory, Meter, Store] });
    expect(advice).toContain('until every factory has returned');
    expect(advice).not.toContain('app.init()');
  });

  it("names the module class when the module's onModuleInit has yet to run", async () => {
    const shop = moduleOf({ providers: [Shelf] }, 'ShopModule');
    Object.assign(shop.prototype, { onModuleInit() {} });
    expect(await adviceOf({ imports: [shop] })).toContain('onModuleInit of ShopModule only after');
  });

  it('does not blame a module whose hooks have already run', async () => {
    const earlier = moduleOf({ providers: [{ provide: 'db', useValue: { onModuleInit() {} } }] });
    const imports = [earlier, moduleOf({ imports: [earlier], providers: [Shelf] }, 'Shelves')];
    expect(await adviceOf({ imports })).not.toContain('later module');
  });

  it('says that no remaining onModuleInit hook could emit the event, if all others have run', async () => {
    expect(await adviceOf({ providers: [Shelf] })).toContain('No other onModuleInit is left');
  });
});

describe('setup mistakes, in a child process', () => {
  const start = (scenario) => runScript(new URL('fixtures/setup.js', import.meta.url), [scenario]);

  it.each(['testing module', 'bufferLogs'])(
    'the error of a waitFor() that blocks startup is printed even though the Nest logger is muted (scenario "%s")',
    async (scenario) => {
      const [line] = await start(`hang with ${scenario}`).printed(/Startup is unfinished.*\n/);
      expect(line).toContain('"store.ready"');
    },
  );

  it('an app that provides the bus without forRoot() logs that no handler will run', async () => {
    const { output } = await start('provider in an app').exited;
    expect(output.match(/no @OnEvent handler will ever run/g)).toHaveLength(1);
  });

  it.each(['provider in a unit test', 'provider without handlers'])(
    'nothing is logged when TypedEventBus is used as a %s',
    async (scenario) => {
      expect(await start(scenario).exited).toMatchObject({ code: 0, output: '' });
    },
  );
});
