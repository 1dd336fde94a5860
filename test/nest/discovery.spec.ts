import { describe, expect, it, jest } from '@jest/globals';
import { Controller, Inject, Injectable, Module } from '@nestjs/common';
import { LazyModuleLoader, REQUEST } from '@nestjs/core';
import { HandlerDiscovery, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, closedAfterTest, moduleOf, testingModule } from '../support/app.js';
import { deferred, throwing } from '../support/helpers.js';

@Injectable()
class Mail {
  constructor(@Inject('label') readonly label = 'mail') {}
  @OnEvent('a') send() {
    return this.label;
  }
}
const label = { provide: 'label', useValue: 'class' };

it('discovery finds @OnEvent handlers on class, value and factory providers, controllers and modules', async () => {
  @Controller()
  class Web {
    @OnEvent('a') hear() {
      return 'controller';
    }
  }
  @Module({})
  class Feature {
    @OnEvent('a') hear() {
      return 'module';
    }
  }
  const { bus } = await boot({
    imports: [Feature],
    controllers: [Web],
    providers: [
      label,
      Mail,
      { provide: 'value', useValue: new Mail('value') },
      { provide: 'factory', useFactory: async () => new Mail('factory') },
    ],
  });
  expect((await bus.emitAsync('a')).sort()).toEqual([
    'class',
    'controller',
    'factory',
    'module',
    'value',
  ]);
});

it("discovery subscribes a provider's handlers only once, despite provider aliases, a second init() and scan()", async () => {
  const { app, bus, logs } = await boot({
    providers: [
      label,
      Mail,
      { provide: 'alias', useExisting: Mail },
      { provide: 'same', useFactory: (mail) => mail, inject: [Mail] },
    ],
  });
  await app.init();
  await app.get(HandlerDiscovery).scan();
  expect(await bus.emitAsync('a')).toEqual(['class']);
  expect(app.get(HandlerDiscovery).list()).toEqual([
    { event: 'a', handler: 'Mail.send', bus: 'default' },
  ]);
  expect(logs.log).toEqual(['Mapped {"a"} event to Mail.send']);
  expect(logs.warn).toEqual([]);
});

it('discovery binds two different classes with the same name, without a warning', async () => {
  const namesake = (result) => {
    class Twin {
      @OnEvent('b') hear() {
        return result;
      }
    }
    return Twin;
  };
  const { bus, logs } = await boot({
    providers: [namesake(1), namesake(2)],
  });
  expect(await bus.emitAsync('b')).toEqual([1, 2]);
  expect(logs.warn).toEqual([]);
});

it('discovery warns about a handler class that two modules provide', async () => {
  const { bus, logs } = await boot({
    imports: ['One', 'Two'].map((name) => moduleOf({ providers: [label, Mail] }, name)),
  });
  expect(await bus.emitAsync('a')).toEqual(['class', 'class']);
  expect(logs.warn).toEqual([expect.stringContaining('Mail is a provider of both One and Two')]);
});

it('@OnEvent supports arrays of names, wildcards, several decorators on one method, symbol-named methods and listener options', async () => {
  const method = Symbol('method');
  class Handlers {
    @OnEvent(['a', 'b']) list() {
      return 'list';
    }
    @OnEvent('a') @OnEvent('c.*') [method]() {
      return 'stacked';
    }
    @OnEvent('a', { priority: 1, times: 1, envelope: true }) first({ name }) {
      return `first ${name}`;
    }
    @OnEvent('b', { filter: (n) => n > 1, defer: true }) large() {
      return 'large';
    }
    @OnEvent('c.d', { group: 'g' }) one() {
      return 'one';
    }
    @OnEvent('c.d', { group: 'g' }) two() {
      return 'two';
    }
  }
  const { bus } = await boot({ providers: [Handlers] });
  expect(await bus.emitAsync('a')).toEqual(['first a', 'list', 'stacked']);
  expect(await bus.emitAsync('a')).toEqual(['list', 'stacked']);
  expect(await bus.emitAsync('b', 1)).toEqual(['list']);
  expect(await bus.emitAsync('b', 2)).toEqual(['list', 'large']);
  expect(await bus.emitAsync('c.d')).toEqual(['stacked', 'one']);
  expect(await bus.emitAsync('c.d')).toEqual(['stacked', 'two']);
});

it('@OnEvent calls the wrapper from another method decorator, in either decorator order', async () => {
  const Wrapped = () => (_target, _key, descriptor) => {
    const inner = descriptor.value;
    descriptor.value = function (...args) {
      return `wrapped ${inner.apply(this, args)}`;
    };
  };
  class Handlers {
    @Wrapped() @OnEvent('a') outside() {
      return 1;
    }
    @OnEvent('a') @Wrapped() inside() {
      return 2;
    }
  }
  const { bus } = await boot({ providers: [Handlers] });
  expect(await bus.emitAsync('a')).toEqual(['wrapped 1', 'wrapped 2']);
});

it.each(['before', 'after'])(
  'an event reaches a spy that was put on the handler method %s init()',
  async (when) => {
    const app = closedAfterTest(await testingModule({ providers: [label, Mail] }).compile());
    if (when === 'after') await app.init();
    jest.spyOn(app.get(Mail), 'send').mockReturnValue('spy');
    await app.init();
    expect(await app.get(TypedEventBus).emitAsync('a')).toEqual(['spy']);
  },
);

it('an overridden @OnEvent method runs once per event, without affecting the parent class', async () => {
  class Parent {
    @OnEvent('a') hear() {
      return 'parent';
    }
  }
  class Child extends Parent {
    override hear() {
      return 'child';
    }
  }
  class Repeater extends Parent {
    @OnEvent('a') @OnEvent('b') override hear() {
      return 'repeater';
    }
  }
  const { bus } = await boot({ providers: [Parent, Child, Repeater] });
  expect(await bus.emitAsync('a')).toEqual(['parent', 'child', 'repeater']);
  expect(await bus.emitAsync('b')).toEqual(['repeater']);
});

it('discovery triggers no getters or proxy traps on providers without handlers', async () => {
  const getter = jest.fn(throwing(new Error('read')));
  class Touchy {
    get secret() {
      return getter();
    }
  }
  // Nest reads these properties on every provider.
  const readByNest = /^(then|constructor|on[A-Z]\w+|beforeApplicationShutdown)$/;
  const strict = new Proxy(
    {},
    { get: (_, key) => (readByNest.test(String(key)) ? undefined : getter()), ownKeys: getter },
  );
  const values = [strict, Object.create(null), null, 0, 'text', Symbol('s'), () => {}, Mail];
  const { bus } = await boot({
    providers: [
      label,
      Mail,
      Touchy,
      ...values.map((useValue, index) => ({ provide: `value${index}`, useValue })),
    ],
  });
  expect(await bus.emitAsync('a')).toEqual(['class']);
  expect(getter).not.toHaveBeenCalled();
});

describe('an invalid @OnEvent', () => {
  it('fails startup when the method is static', async () => {
    class Fixed {
      @OnEvent('a') static hear() {}
    }
    await expect(boot({ providers: [Fixed] })).rejects.toThrow('Fixed.hear: it is static');
  });

  it('fails startup when the "bus" option names an unknown bus', async () => {
    class Lost {
      @OnEvent('a', { bus: 'audt' }) hear() {}
    }
    await expect(boot({ providers: [Lost] })).rejects.toThrow(
      'Lost.hear: there is no bus "audt", only "default"',
    );
  });

  it.each([
    [
      'the "async" option',
      ['a', { async: true }],
      /@OnEvent on Mail.send has no option "async".*defer/,
    ],
    ['the "promisify" option', ['a', { promisify: true }], /no option "promisify"/],
    ['the "signal" option', ['a', { signal: AbortSignal.abort() }], /no option "signal"/],
    ['an undefined event name', [undefined], /Mail.send.*circular import/],
  ])('throws at decoration time for %s', (_, args, message) => {
    expect(() => (OnEvent as any)(...args)(Mail.prototype, 'send')).toThrow(message);
  });
});

describe('lazily loaded modules', () => {
  it('are bound once by concurrent scan() calls, including request-scoped handlers', async () => {
    @Injectable()
    class Scoped {
      constructor(@Inject(REQUEST) readonly request) {}
      @OnEvent('a') hear() {
        return 'scoped';
      }
    }
    const { app, bus } = await boot({});
    await app.get(LazyModuleLoader).load(() => moduleOf({ providers: [label, Mail, Scoped] }));
    expect(await bus.emitAsync('a')).toEqual([]);
    await Promise.all([app.get(HandlerDiscovery).scan(), app.get(HandlerDiscovery).scan()]);
    expect(await bus.emitAsync('a')).toEqual(['class', 'scoped']);
  });

  it('do not have handlers bound to unconstructed providers when scan() runs while the module is loading', async () => {
    const asked = deferred();
    const answer = deferred<string>();
    const slowLabel = {
      provide: 'label',
      useFactory: () => {
        asked.resolve();
        return answer.promise;
      },
    };
    const { app, bus } = await boot({});
    const loading = app
      .get(LazyModuleLoader)
      .load(() => moduleOf({ providers: [slowLabel, Mail] }));
    await asked.promise;
    await app.get(HandlerDiscovery).scan();
    answer.resolve('late');
    await loading;
    await app.get(HandlerDiscovery).scan();
    expect(await bus.emitAsync('a')).toEqual(['late']);
  });
});
