import { beforeAll, describe, expect, it } from '@jest/globals';
import { appOf, OLD, project, switched } from './project.js';

describe('migrate on a sample shop app', () => {
  let shop: Awaited<ReturnType<typeof switched>>;
  beforeAll(async () => {
    shop = await switched(
      {
        ...appOf(
          { './orders.js': 'Orders', './handlers.js': 'Guards, Mail, Audit' },
          '{ wildcard: true, maxListeners: 50 }',
        ),
        'src/names.ts': `
        export const events = { order: { saving: 'order.saving', saved: 'order.saved' } };
        export enum Stock { Low = 'stock.low' }
        export class Priced {
          static getName(): string { return 'priced'; }
          constructor(private readonly cents: number) {}
          get euros() { return this.cents / 100; }
        }
        export interface Order { id: string; saved: boolean }
        `,
        'src/orders.ts': `
        import { Inject, Injectable } from '@nestjs/common';
        import { EventEmitter2, EventEmitterReadinessWatcher } from '@nestjs/event-emitter';
        import { events, type Order, Priced, Stock } from './names.js';

        interface Local { sku: string; left: number[] }
        const warn = (emitter: EventEmitter2, low: Local) => emitter.emit(Stock.Low, low, true);

        @Injectable()
        export class Orders {
          constructor(
            private readonly watcher: EventEmitterReadinessWatcher,
            @Inject(EventEmitter2) private readonly emitter: EventEmitter2, // the shop's
          ) {}

          async run() {
            await this.watcher.waitUntilReady();
            this.emitter.setMaxListeners(20);
            const order: Order = { id: 'a', saved: false };
            await this.emitter.emitAsync(events.order.saving, order).catch((error) => console.log(error.message));
            this.emitter.emit(events.order.saved, order);
            await null;
            order.saved = true;
            await new Promise(setImmediate);
            warn(this.emitter, { sku: 'k', left: [] });
            const [price] = await this.emitter.emitAsync(Priced.getName(), new Priced(250));
            console.log(price.toFixed(1));
            this.emitter.on('status', async () => Promise.reject(new Error('plain listener')));
            await this.emitter.emitAsync('status', { status: 'paid' }).catch((error) => console.log(error.message));
            const waiting = this.emitter.waitFor('pair', 1000);
            this.emitter.emit(['pair'], [1, 2] as [number, number]);
            console.log(JSON.stringify(await waiting));
            this.emitter.emit('it\\'s "odd"\\n*/ \${x}\\\\');
          }
        }
        `,
        'src/handlers.ts': `
        import { Inject, Injectable, Scope } from '@nestjs/common';
        import { EVENT_PAYLOAD, OnEvent } from '@nestjs/event-emitter';
        import { events, type Order, Priced, Stock } from './names.js';

        const LATER = { promisify: true, objectify: true };

        export class Guards {
          @OnEvent(events.order.saving, { suppressErrors: false })
          async slow(_order: Order) { await new Promise(setImmediate); throw new Error('slow'); }
          @OnEvent(events.order.saving, { suppressErrors: false })
          async fast(_order: Order) { throw new Error('fast'); }
        }

        export class Mail {
          @OnEvent(events.order.saved, { async: true }) a(order: Order) { console.log('async', order.saved); }
          @OnEvent(events.order.saved, LATER) b(order: Order) { console.log('promisify', order.saved); }
          @OnEvent(events.order.saved, { priority: 3 }) c() { console.log('priority'); throw new Error('suppressed'); }
          @OnEvent(events.order.saved, { async: false, prependListener: true }) d() { console.log('prepended'); }
          @OnEvent('stock.*') low(low: { sku: string }, isUrgent: boolean) { console.log(low.sku, isUrgent); }
          @OnEvent(Priced.getName()) price(event: Priced) { return event.euros; }
          @OnEvent('status') status(event: { status: 'paid' | 'open' }) { console.log(event.status); }
          @OnEvent('it\\'s "odd"\\n*/ \${x}\\\\') odd() { console.log('odd'); }
        }

        @Injectable({ scope: Scope.REQUEST })
        export class Audit {
          constructor(@Inject(EVENT_PAYLOAD) private readonly payload: { sku?: string; status: string }) {}
          @OnEvent('status') note() { if (this.payload.status !== 'paid') console.log('wrong request'); }
        }
        `,
        'test/orders.spec.ts': `
        import { EventEmitter2, EventEmitterModule } from '@nestjs/event-emitter';
        import { Test } from '@nestjs/testing';
        import { Guards } from '../src/handlers.js';

        const mock = { emit: () => console.log('mocked') } as unknown as EventEmitter2;
        const unit = await Test.createTestingModule({ providers: [{ provide: EventEmitter2, useValue: mock }] }).compile();
        unit.get(EventEmitter2).emit('order.saved', 'less than an order');
        const e2e = await Test.createTestingModule({ imports: [EventEmitterModule.forRoot()], providers: [Guards] }).compile();
        e2e.useLogger({ log() {}, warn() {}, error() {} });
        await e2e.init();
        await e2e.get(EventEmitter2).emitAsync('order.saving', {}).catch((error) => console.log(error.message));
        console.log(new EventEmitter2({ wildcard: true }).emit('stock.low'));
        `,
      },
      ['src/main.js', 'test/orders.spec.js'],
    );
  });

  it("moves every file off @nestjs/event-emitter without changing the app's output", () => {
    expect(shop.before.join()).toBe(
      'fast,prepended,priority,async true,promisify true,k true,2.5,paid,plain listener,[[1,2]],odd,mocked,fast,false',
    );
    expect(shop.onOld).toEqual([]);
    expect(shop.app.read('src/orders.ts')).toContain("emitter: TypedEventBus, // the shop's");
  });

  it('declares each event in AppEvents with a type that fits all emits and handlers', () => {
    const map = shop.app.read('src/app.events.ts');
    for (const entry of [
      "'order.saved': Order;",
      "'priced': (payload: Priced) => any;",
      "'stock.low': [payload: { sku: string; left: number[] }, arg2: boolean];",
      "'pair': [payload: [number, number]];",
      "{ status: 'paid' | 'open' }",
    ])
      expect(map).toContain(entry);
    expect(shop.report).toContain('0 of them loosely');
  });

  it('makes a wrong payload a compile error when the event name comes from a constant', async () => {
    shop.app.write(
      'src/wrong.ts',
      `
    import type { TypedEventBus } from 'nestjs-typed-events';
    import { events, Priced } from './names.js';
    declare const bus: TypedEventBus;
    bus.emit(events.order.saved, 7);
    bus.emit(Priced.getName(), 7);
    `,
    );
    await expect(shop.app.compile()).rejects.toThrow(/wrong\.ts\(4,.*\n.*wrong\.ts\(5,/);
  });
});

it('migrate makes AppEvents extend OpenEvents only when a name constant cannot take `as const`', async () => {
  const files = (more) => ({
    ...appOf({ './a.js': 'A' }),
    'src/a.ts': `${OLD}
    const names = { a: 'a', b: 'b' };
    @Injectable()
    export class A {
      constructor(private readonly emitter: EventEmitter2) {}
      run() { ${more} this.emitter.emit(names.a, 1); }
      @OnEvent(names.a) on(count: number) { console.log(count); }
    }`,
  });
  const closed = await switched(files(''));
  expect(closed.app.read('src/app.events.ts')).toContain(
    "interface AppEvents {\n    'a': number;\n",
  );
  expect(closed.report).not.toContain('needs a person');
  const open = await switched(files("names.b = 'c';"));
  expect(open.app.read('src/a.ts')).not.toContain('as const');
  expect(open.noteOn('src/a.ts', '@OnEvent')).toContain('extends OpenEvents');
});

it('migrate converts events used through wrappers, custom decorators, aliases, namespaces and re-exports', async () => {
  const { before, onOld, noteOn, app } = await switched({
    ...appOf({ './publisher.js': 'Publisher, Sender', './handlers.js': 'Handlers' }),
    'src/barrel.ts': `export { OnEvent as Listen } from '@nestjs/event-emitter';`,
    'src/publisher.ts': `
    import { Injectable } from '@nestjs/common';
    import * as ee from '@nestjs/event-emitter';
    import type { EventEmitter2 as Emitter } from 'eventemitter2';
    export enum Name { A = 'a', B = 'b' }
    @Injectable()
    export class Publisher {
      constructor(private readonly emitter: ee.EventEmitter2) {}
      send(name: Name, payload: unknown) { (this.emitter as Emitter).emit(name, payload); }
    }
    @Injectable()
    export class Sender {
      constructor(private readonly publisher: Publisher) {}
      run() { this.publisher.send(Name.A, 1); this.publisher.send(Name.B, 'two'); console.log('sent'); }
    }`,
    'src/decorators.ts': `
    import { applyDecorators } from '@nestjs/common';
    import { OnEvent, type OnEventOptions } from '@nestjs/event-emitter';
    import type { Name } from './publisher.js';
    export const OnName = (name: Name, options?: OnEventOptions) => applyDecorators(OnEvent(name, options));
    export function OnB(): MethodDecorator { return OnEvent('b', { async: true }); }`,
    'src/handlers.ts': `
    import { Listen } from './barrel.js';
    import { OnB, OnName } from './decorators.js';
    import { Name } from './publisher.js';
    export class Handlers {
      @OnName(Name.A, { async: true }) a(count: number) { console.log('late', count); }
      @OnName(Name.B) b(word: string) { console.log('now', word); }
      @OnB() c(word: string) { console.log('late', word); }
      @Listen('a') d(count: number) { console.log('now', count); }
    }`,
  });
  expect(before.join()).toBe('now 1,now two,sent,late 1,late two');
  expect(onOld).toEqual(['src/barrel.ts']);
  expect(noteOn('src/barrel.ts', 'export')).toContain('re-exports');
  expect(app.read('src/app.events.ts')).toContain("'a': number;\n    'b': string;");
});

it('migrate merges several EventEmitterModule.forRoot() calls into one registration', async () => {
  const feature = (name, imports) => `
    import { Module } from '@nestjs/common';
    import { EventEmitterModule } from '@nestjs/event-emitter';
    ${imports}
    @Module({ imports: [EventEmitterModule.forRoot()${imports ? ', Feature' : ''}] })
    export class ${name} {}`;
  const { onOld, report } = await switched({
    'src/feature.ts': feature('Feature', ''),
    'src/root.ts': feature('Root', "import { Feature } from './feature.js';"),
    'src/main.ts': `
    import { NestFactory } from '@nestjs/core';
    import { Root } from './root.js';
    await NestFactory.createApplicationContext(Root, { logger: false, abortOnError: false });
    console.log('booted');`,
  });
  expect(onOld).toEqual([]);
  expect(report).toContain('registered more than once');
});

it('migrate leaves code on @nestjs/event-emitter where TypedEventBus would behave differently', async () => {
  const service = (name, body) => `${OLD}
    import { count } from './count.js';
    @Injectable()
    export class ${name} {
      constructor(private readonly emitter: EventEmitter2) {}
      ${body}
    }`;
  const { before, onOld, noteOn } = await switched({
    ...appOf(
      {
        './any.js': 'Any',
        './chain.js': 'Chain',
        './colon.js': 'Colon',
        './own.js': 'Own',
        './plain.js': 'Plain',
      },
      "{ wildcard: true, delimiter: ':' }",
    ),
    'src/count.ts': `
    import type { EventEmitter2 } from '@nestjs/event-emitter';
    export const count = (emitter: EventEmitter2) => emitter.listenerCount('none');`,
    'src/any.ts': service(
      'Any',
      "run() { this.emitter.onAny((name) => console.log('any', name, count(this.emitter))); }",
    ),
    'src/chain.ts': service(
      'Chain',
      "run() { const f = () => console.log('off'); this.emitter.on('user:new', f).off('user:new', f); }",
    ),
    'src/colon.ts': service(
      'Colon',
      "@OnEvent('user:*') on(id: number) { console.log('pattern', id); }",
    ),
    'src/own.ts': `${OLD}
    export class Own extends EventEmitter2 {
      run() { this.on('user:new', () => console.log('own')); this.emit('user:new'); }
    }`,
    'src/plain.ts': service(
      'Plain',
      "run() { this.emitter.emit('user:new', 1); }\n      @OnEvent('user:new') on(id: number) { if (id !== 1) console.log('wrong'); }",
    ),
  });
  expect(before.join()).toBe('own,any user:new 0,pattern 1');
  expect(onOld).not.toContain('src/plain.ts');
  expect(noteOn('src/any.ts', 'onAny')).toContain("on('**'");
  expect(noteOn('src/chain.ts', '.off(')).toContain('on().off()');
  expect(noteOn('src/colon.ts', '@OnEvent')).toContain('delimiter ":"');
  expect(noteOn('src/own.ts', 'extends')).toContain('subclass');
  expect(noteOn('src/app.module.ts', 'EventEmitterModule.forRoot')).toContain('"delimiter"');
});

it('migrate reports each item that needs manual work with its file and line', async () => {
  const app = project({
    ...appOf({ './a.js': 'A, Sub' }),
    'node_modules/@sentry/nestjs/package.json': '{ "name": "@sentry/nestjs" }',
    'node_modules/@sentry/nestjs/index.d.ts': 'export function init(): void;',
    'scripts/seed.js': `import '@nestjs/event-emitter';`,
    'src/a.ts': `${OLD}
    import { ContextIdFactory } from '@nestjs/core';
    import * as Sentry from '@sentry/nestjs';
    interface Order { id: string; total: number }
    ContextIdFactory.apply({ attach: (id) => () => id });
    @Injectable()
    export class A {
      constructor(private readonly emitter: EventEmitter2) {}
      onModuleInit() { this.emitter.emit('early'); }
      async send() {
        this.emitter.emit('cast', { id: '' } as Order);
        this.emitter.emit('odds', { id: 1 });
        await this.emitter.emitAsync('mail');
      }
      @OnEvent('early') early() {}
      @OnEvent('odds') odds(order: Order) {}
      @OnEvent('mail', { async: true }) mail() {}
    }
    export class Sub extends A {
      override early() {}
    }`,
  });
  const report = await app.migrate();
  await app.compile();
  for (const [code, note] of [
    ['ContextIdFactory.apply', 'ContextIdStrategy'],
    ['@sentry', 'Sentry instruments'],
    ["emit('early')", 'during startup'],
    ['as Order', 'hides that payload.total is missing'],
    ["emit('odds'", '"odds" is declared loosely, since A.odds'],
    ["OnEvent('mail'", 'did not wait for this handler'],
    ['override early', 'did not bind the override'],
  ]) {
    const place = `  ${app.placeOf('src/a.ts', code)}  `;
    expect(report.split('\n').filter((line) => line.startsWith(place))).toEqual([
      expect.stringContaining(note),
    ]);
  }
  expect(report).toContain('scripts/seed.js:1');
  expect(app.read('src/app.module.ts')).toContain('requestOf');
});
