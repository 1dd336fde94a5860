import { expect, it } from '@jest/globals';
import { OLD, project, text } from './project.js';

/**
 * Runs `check`, and expects findings of `rule` on exactly the lines that end in `// finding`.
 * Returns the messages of the findings.
 */
async function findings(rule, files) {
  const { findings } = await project(files).json('check');
  const marked = Object.keys(files)
    .sort()
    .flatMap((file) =>
      text(files[file])
        .split('\n')
        .flatMap((line, index) => (line.endsWith('// finding') ? `${file}:${index + 1}` : [])),
    );
  const found = findings.filter((finding) => finding.rule === rule);
  expect(found.map(({ file, line }) => `${file}:${line}`)).toEqual(marked);
  return found.map(({ message }) => message);
}

it('check reports "unprovided-handler" only for handler classes that no module provides', async () => {
  const handler = (name, mark = '') => `export class ${name} { @OnEvent('a') on() {} }${mark}`;
  const provided =
    'Plain InVariable Spread Dynamic UseClass Base Factory Value Conditional Returned Controller';
  const messages = await findings('unprovided-handler', {
    'handlers.ts': `${OLD}
    ${provided
      .split(' ')
      .map((name) => handler(name))
      .join('\n    ')}
    ${'Forgotten Exported Token Injected InUnusedList OnlyInTest BaseOfForgotten'
      .split(' ')
      .map((name) => handler(name, ' // finding'))
      .join('\n    ')}`,
    'many.ts': `${OLD}\n    ${handler('InNamespace')}`,
    'default.ts': `${OLD}\n    export default class { @OnEvent('a') on() {} }`,
    'module.ts': `${OLD}
    import Anonymous from './default.js';
    import * as h from './handlers.js';
    import { Injected, Plain as Renamed } from './handlers.js';
    import * as many from './many.js';
    class Sub extends h.Base {}
    class Unused extends h.BaseOfForgotten {}
    class User { constructor(@Inject(Injected) readonly other: Injected) { console.log(h.Forgotten.name); } }
    const list = [h.InVariable];
    const more = { all: [h.Spread] };
    const unused = [h.InUnusedList];
    function made() { return [h.Returned]; }
    @Module({
      controllers: [h.Controller],
      providers: [
        Renamed, Sub, User, Anonymous, ...list, ...more.all, ...made(), ...Object.values(many),
        ...(process.env.ON ? [h.Conditional] : []),
        { provide: h.Token, useClass: h.UseClass },
        { provide: 'made', useFactory: () => new h.Factory(), inject: [Injected] },
        { provide: 'given', useValue: new h.Value() },
      ],
      exports: [h.Exported],
    })
    export class AppModule {
      static register() { const providers = []; providers.push(h.Dynamic); return { module: AppModule, providers }; }
      @OnEvent('a') on() {}
    }`,
    'module.spec.ts': `${OLD}
    import { OnlyInTest } from './handlers.js';
    ${handler('Probe')}
    export const metadata = { providers: [OnlyInTest, Probe] };`,
  });
  expect(messages[0]).toMatch(
    /^No module provides Forgotten, so its 1 handler cannot run: on\. Add/,
  );
});

it('check reports "never-emitted" for a handled event that nothing emits', async () => {
  const messages = await findings('never-emitted', {
    'a.ts': `${OLD}
    export class A {
      constructor(readonly emitter: EventEmitter2, readonly loose: any) {
        emitter.emit('order.created');
        emitter.emit('unhandled');
        emitter.emit(\`job.\${Math.random()}\`);
        loose.emit('through.any');
        emitter.on('error', () => {});
        emitter.once('late', () => {}); // finding
      }
      @OnEvent('order.created') a() {}
      @OnEvent('order.*') b() {}
      @OnEvent('job.done') c() {}
      @OnEvent('job.*') d() {}
      @OnEvent('through.any') e() {}
      @OnEvent('order.craeted') f() {} // finding
      @OnEvent('user.*') g() {} // finding
    }`,
  });
  expect(messages[1]).toMatch(
    /^A\.f handles "order\.craeted", which nothing in this project emits/,
  );
});

it('check matches patterns according to the wildcard and delimiter options of EventEmitterModule', async () => {
  const appWith = (options, marks) => ({
    'a.ts': `${OLD}
    import { EventEmitterModule } from '@nestjs/event-emitter';
    EventEmitterModule.forRoot(${options});
    export class A {
      send(emitter: EventEmitter2) { emitter.emit('a.b'); emitter.emit('c:d'); }
      @OnEvent('a.*') a() {} // finding
      @OnEvent('c:*') c() {}${marks}
    }`,
  });
  expect((await findings('never-emitted', appWith('', ' // finding')))[0]).toContain('"wildcard"');
  await findings('never-emitted', appWith(`{ wildcard: true, delimiter: ':' }`, ''));
});

it('check counts the emits of an external emitter passed to forRoot()', () =>
  findings('never-emitted', {
    'a.ts': `
    import { EventEmitter } from 'node:events';
    import { OnEvent, TypedEventsModule } from 'nestjs-typed-events';
    const emitter = new EventEmitter();
    TypedEventsModule.forRoot(emitter);
    emitter.emit('ready');
    export class A {
      @OnEvent('ready') a() {}
      @OnEvent('other') b() {} // finding
    }`,
  }));

it('check reports "duplicate-name" for two constants that hold the same event name', async () => {
  const messages = await findings('duplicate-name', {
    'a.ts': `${OLD}
    const events = {
      transfer: { started: 'started', ended: 'ended', oldAlias: 'ended' },
      import: { started: 'started' }, // finding
      accounts: { purged: 'purged' },
      users: { purged: 'purged' }, // finding
    };
    enum Kind { Ended = 'ended' } // finding
    const SAME = events.transfer.started;
    const routes = { started: 'started' };
    export function send(emitter: EventEmitter2) {
      emitter.emit(events.transfer.started);
      emitter.emit(events.transfer.ended);
      emitter.emit(events.import.started);
      emitter.emit(Kind.Ended);
      emitter.emit(SAME);
      emitter.emit('started');
    }`,
  });
  expect(messages[0]).toMatch(
    /^events\.import\.started and events\.transfer\.started \(a\.ts:4\) are both "started"/,
  );
});

it('check reports "payload-mismatch" when an emit lacks a value that a handler needs', async () => {
  const messages = await findings('payload-mismatch', {
    'a.ts': `${OLD}
    interface Order { id: string; total: number; note?: string; user: { id: string; email: string } }
    declare const body: unknown;
    export class A {
      send(emitter: EventEmitter2, id: string) {
        emitter.emit('cast', { id, user: { id } } as Order);
        const made = { id } as unknown as Order;
        emitter.emit('made', made);
        emitter.emit('kind', { id: 1, status: 'paid', tags: ['a'] });
        emitter.emit('nothing');
        emitter.emit('unknown', body as Order);
      }
      @OnEvent('cast') a({ total }: Order) { return total; } // finding
      @OnEvent('cast') b(order: Order) { return order.user.email; } // finding
      @OnEvent('cast') c(order: Order) { console.log(order); } // finding
      @OnEvent('cast') d({ id, note, total, user }: Order) { return [id, note, user.id]; }
      @OnEvent('cast') e(order: Order) { const { total = 0 } = order; return total; }
      @OnEvent('made') f(order: Order) { return order.total; } // finding
      @OnEvent('kind') g(order: { id: string }) {} // finding
      @OnEvent('kind') h(order: { status: 'paid' | 'open'; tags: 'a'[] }) {}
      @OnEvent('kind') i(order: { status: 'open' | 'closed' }) {} // finding
      @OnEvent('kind') j(order: any) { return order.missing.deep; } // finding
      @OnEvent('nothing') k(order: Order) { return order.id; } // finding
      @OnEvent('nothing') l(order?: Order) { return order?.id; }
      @OnEvent('unknown') m(order: Order) { return order.total; }
    }`,
  });
  expect(messages.map((message) => /a\.ts:\d+, (.*)\. Change/.exec(message)[1])).toEqual([
    'payload.total is missing',
    'payload.user.email is missing',
    'payload.total is missing',
    'payload.total is missing',
    'payload.id is 1, not string',
    'payload.status is "paid", not "open" | "closed"',
    'payload.missing is missing',
    'payload is missing',
  ]);
});

it('check does not compare a payload with envelope handlers, batch handlers or handlers of another bus', () =>
  findings('payload-mismatch', {
    'a.ts': `
    import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
    export class A {
      constructor(bus: TypedEventBus, @InjectEmitter('audit') audit: TypedEventBus) {
        bus.emit('a', { id: '' });
        audit.emit('a', 7);
      }
      @OnEvent('a') a(order: { id: string }) {}
      @OnEvent('a', { envelope: true }) b(event: { name: string }) {}
      @OnEvent('a', { batch: { size: 1, wait: 1 } }) c(orders: { id: string }[]) {}
      @OnEvent('a', { bus: 'audit' }) d(text: string) {} // finding
    }`,
  }));

it('check reports "unchecked-name" for a name of type string, except in calls to EventEmitter2', () =>
  findings('unchecked-name', {
    'a.ts': `
    import { EventEmitter2 } from '@nestjs/event-emitter';
    import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
    const [wide, narrow] = [{ a: 'a' }, { a: 'a' } as const];
    export class A {
      constructor(bus: TypedEventBus, old: EventEmitter2) {
        bus.emit(wide.a); // finding
        bus.emit(narrow.a);
        old.emit(wide.a);
      }
      @OnEvent(wide.a) a() {} // finding
    }`,
  }));

it('check exits with 1 only for findings that no typed-events-ignore comment suppresses', async () => {
  const source = (rest) => `${OLD}
    // typed-events-ignore unprovided-handler: the worker provides it
    @Injectable()
    export class A {
      @OnEvent('a') a() {} // typed-events-ignore
      // typed-events-ignore never-emitted
      @OnEvent('b')
      ${rest}
      b() {}
    }`;
  const app = project({
    'a.ts': source(
      `@OnEvent('c')\n      // typed-events-ignore duplicate-name\n      @OnEvent('d')`,
    ),
  });
  expect(await app.cli('check')).toEqual({
    code: 1,
    out: expect.stringMatching(
      /^a\.ts:9 {2}never-emitted .*"c".*\na\.ts:11 .*"d".*\n\n2 findings in 4 events\.\n$/,
    ),
    error: '',
  });
  app.write('a.ts', source(''));
  expect(await app.cli('check')).toMatchObject({ code: 0, out: '0 findings in 2 events.\n' });
});

it('check reports no false positives for a decorator-registered class with a standalone wildcard emitter', async () => {
  const { findings } = await project({
    'a.ts': `${OLD}
    import { EventEmitterModule } from '@nestjs/event-emitter';
    const REGISTRY: any[] = [];
    const Registered = (): ClassDecorator => (type) => void REGISTRY.push(type);
    @Registered()
    class A {
      private readonly own = new EventEmitter2({ wildcard: true });
      constructor(emitter: EventEmitter2) {
        this.own.on('own.*', () => {});
        this.own.emit('own.a');
        emitter.emit('a');
      }
      @OnEvent('a') on() {}
    }
    @Module({ imports: [EventEmitterModule.forRoot()], providers: REGISTRY })
    export class Root {}`,
  }).json('check');
  expect(findings).toEqual([]);
});
