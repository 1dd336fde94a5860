import { afterEach, expect, it, jest } from '@jest/globals';
import { Controller, Get, Inject, Injectable, Scope } from '@nestjs/common';
import { ContextIdFactory, REQUEST } from '@nestjs/core';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import request from 'supertest';
import { boot, closedAfterTest, httpApp, moduleOf, testingModule } from '../support/app.js';

afterEach(() => ContextIdFactory.apply(undefined));

@Injectable({ scope: Scope.REQUEST })
class Unit {
  constructor(@Inject(REQUEST) readonly request) {}
}

@Injectable()
class Dependent {
  constructor(readonly unit: Unit) {}
  @OnEvent('a') hear(...args) {
    return { unit: this.unit, args };
  }
}

@Controller({ scope: Scope.REQUEST })
class Web {
  constructor(
    readonly unit: Unit,
    readonly bus: TypedEventBus,
  ) {}
  @OnEvent('a', { envelope: true }) hear({ args }) {
    return { unit: this.unit, args };
  }
  @Get() async get() {
    const results: any[] = await this.bus.emitAsync('a', { request: this.unit.request });
    return results.map(({ unit }) => unit === this.unit);
  }
}

const shop = { providers: [Unit, Dependent], controllers: [Web] };

it.each([{ id: 1 }, Object.freeze({ id: 1 }), 'text', undefined])(
  'request-scoped handlers of one event share a new request context, with the payload %p injected as REQUEST',
  async (payload) => {
    const { bus } = await boot(shop);
    const rounds: any[] = await Promise.all([
      bus.emitAsync('a', payload, 2),
      bus.emitAsync('a', payload, 2),
    ]);
    for (const [provider, controller] of rounds) {
      expect(provider.unit).toBe(controller.unit);
      expect(provider.unit.request).toBe(payload);
      expect(provider.args).toEqual([payload, 2]);
      expect(controller.args).toEqual([payload, 2]);
    }
    expect(rounds[0][0].unit).not.toBe(rounds[1][0].unit);
  },
);

it.each([
  ['with requestOf reuse', { requestOf: ({ payload }) => payload.request }, true],
  ['without requestOf do not reuse', {}, false],
])(
  'request-scoped handlers %s the request context of the HTTP request that emitted the event',
  async (_, options, joined) => {
    const { app } = await httpApp(shop, options);
    await app.listen(0, '127.0.0.1');
    expect((await request(app.getHttpServer()).get('/')).body).toEqual([joined, joined]);
  },
);

it('events share a request context when requestOf returns the same object', async () => {
  const job = { id: 1 };
  const { bus } = await boot(shop, { requestOf: () => job });
  const [first]: any[] = await bus.emitAsync('a');
  const [second]: any[] = await bus.emitAsync('a');
  expect(first.unit).toBe(second.unit);
  expect(first.unit.request).toBe(job);
});

it('a durable handler has one instance per tenant', async () => {
  const tenants = new Map();
  ContextIdFactory.apply({
    attach(contextId, { tenant }: any) {
      if (!tenants.has(tenant)) tenants.set(tenant, ContextIdFactory.create());
      return {
        resolve: (info) => (info.isTreeDurable ? tenants.get(tenant) : contextId),
        payload: { tenantId: tenant },
      };
    },
  });
  @Injectable({ scope: Scope.REQUEST, durable: true })
  class Tenant {
    calls = 0;
    constructor(@Inject(REQUEST) readonly request) {}
    @OnEvent('a') hear() {
      return `${this.request.tenantId} ${++this.calls}`;
    }
  }
  const { bus } = await boot({ providers: [Tenant, Unit, Dependent] });
  const rounds = [];
  for (const tenant of ['x', 'y', 'x'])
    rounds.push(await bus.emitAsync('a', Object.freeze({ tenant })));
  expect(rounds.map(([durable]) => durable)).toEqual(['x 1', 'y 1', 'x 2']);
  expect({ ...rounds[2][1].unit.request }).toEqual({ tenant: 'x', tenantId: 'x' });
});

it('a durable handler is reused when the payload that becomes REQUEST is missing or falsy', async () => {
  const shared = ContextIdFactory.create();
  ContextIdFactory.apply({ attach: (own) => (info) => (info.isTreeDurable ? shared : own) });
  @Injectable({ scope: Scope.REQUEST, durable: true })
  class Counter {
    calls = 0;
    @OnEvent('a') hear() {
      return ++this.calls;
    }
  }
  const { bus } = await boot({ providers: [Counter, Unit, Dependent] });
  const seen = [];
  for (const args of [[], [0], [''], [false]]) {
    const [calls, dependent]: any[] = await bus.emitAsync('a', ...args);
    seen.push({ calls, request: dependent.unit.request });
  }
  expect(seen).toEqual([
    { calls: 1, request: undefined },
    { calls: 2, request: 0 },
    { calls: 3, request: '' },
    { calls: 4, request: false },
  ]);

  // A strategy that throws on a missing request gets a new instance instead of failing the event.
  ContextIdFactory.apply({ attach: (own, request: any) => request.headers.tenant && (() => own) });
  expect((await bus.emitAsync('a'))[0]).toBe(1);
  ContextIdFactory.apply(undefined);
});

it.each([true, false])(
  'a useFactory override of a request-scoped handler is called only if the method exists (exists: %p)',
  async (hasMethod) => {
    const hear = jest.fn();
    const onError = jest.fn();
    const module = await testingModule({ providers: [Unit, Dependent] }, { onError })
      .overrideProvider(Dependent)
      .useFactory({ factory: () => (hasMethod ? { hear } : {}), inject: [Unit] })
      .compile();
    await closedAfterTest(module).init();
    await module.get(TypedEventBus).emitAsync('a', 1);
    expect(hear.mock.calls).toEqual(hasMethod ? [[1]] : []);
    expect(onError).not.toHaveBeenCalled();
  },
);

it('emitAsync() resolves when a factory without dependencies overrides a request-scoped handler', async () => {
  @Injectable({ scope: Scope.REQUEST })
  class Scoped {
    @OnEvent('a') hear() {
      return 'original';
    }
  }
  const module = await testingModule({ providers: [Scoped] })
    .overrideProvider(Scoped)
    .useFactory({ factory: () => ({ hear: () => 'override' }) })
    .compile();
  await closedAfterTest(module).init();
  const results = await module.get(TypedEventBus).emitAsync('a', 1);
  // The override may be called or left unbound. Either is fine, as long as the emit does not fail.
  expect([[], ['override']]).toContainEqual(results);
});

it("a transient handler runs once per providing module, with that module's dependencies", async () => {
  @Injectable({ scope: Scope.TRANSIENT })
  class Transient {
    constructor(@Inject('value') readonly value) {}
    @OnEvent('a') hear() {
      return this.value;
    }
  }
  const user = (provide) => ({
    provide,
    useFactory: (transient) => ({ transient }),
    inject: [Transient],
  });
  const inModule = (useValue, ...more) =>
    moduleOf({ providers: [Transient, { provide: 'value', useValue }, ...more] });
  const { bus } = await boot({
    imports: [inModule('used', user('one'), user('two')), inModule('unused')],
  });
  expect(await bus.emitAsync('a')).toEqual(['used', 'unused']);
});

it('discovery finds request-scoped handlers provided through useClass and useFactory', async () => {
  class Made {
    @OnEvent('a') hear() {
      return 'made';
    }
  }
  const { bus } = await boot({
    providers: [
      Unit,
      { provide: 'token', useClass: Dependent },
      { provide: 'alias', useExisting: 'token' },
      { provide: Made, useFactory: () => new Made(), scope: Scope.REQUEST },
    ],
  });
  expect(await bus.emitAsync('a')).toEqual([expect.objectContaining({ args: [] }), 'made']);
});

it('a constructor error in a request-scoped provider is reported as a handler failure', async () => {
  @Injectable({ scope: Scope.REQUEST })
  class Broken {
    constructor() {
      throw new Error('no database');
    }
    @OnEvent('a') hear() {}
    @OnEvent('b') @OnEvent('b') twice() {}
  }
  const { bus, logs } = await boot({ providers: [Broken] });
  await expect(bus.emitAsync('a')).rejects.toThrow('no database');
  bus.emit('b');
  await bus.idle();
  expect(logs.error).toEqual(
    Array(2).fill(expect.stringContaining('Broken.twice failed on "b": Error: no database')),
  );
});
