// Wrappers and custom decorators must not keep an app on @nestjs/event-emitter without need.
import { beforeAll, describe, expect, it } from '@jest/globals';
import { appOf, OLD, OPTIONS, project, switched } from './project.js';

type Switched = Awaited<ReturnType<typeof switched>>;

const service = (name, body, imports = '') => `${OLD}
    ${imports}
    @Injectable()
    export class ${name} {
      constructor(private readonly emitter: EventEmitter2) {}
      ${body}
    }`;

describe('migrate on custom decorators', () => {
  let result: Switched;
  beforeAll(async () => {
    result = await switched({
      ...appOf({ './handlers.js': 'Handlers', './sender.js': 'Sender' }),
      'src/decorators.ts': `
    import { OnEvent, type OnEventMetadata, type OnEventOptions } from '@nestjs/event-emitter';
    const LATE = { async: true };
    interface Extra { async?: boolean, promisify?: boolean, prependListener?: boolean }
    export function Strict({ event, options = {} }: OnEventMetadata): MethodDecorator {
      return OnEvent(event, { ...options, promisify: true, suppressErrors: false });
    }
    export const Late = (name: string, extra?: Extra) => OnEvent(name, { ...LATE, ...extra });
    export const Rest = ({ name, ...rest }: { name: string; nextTick?: boolean }) => OnEvent(name, rest);
    export const Or = (name: string, given?: OnEventOptions) => OnEvent(name, given ?? { async: true });
    export const Assign = (config: { name: string; options?: OnEventOptions }) =>
      OnEvent(config.name, Object.assign({}, LATE, config.options));
    export const Flag = (name: string, { isLate = true } = {}) => OnEvent(name, { async: isLate });
    const Inner = (name: string, options: OnEventOptions = { async: true }) => OnEvent(name, options);
    export const Outer = (name: string, options?: OnEventOptions) => Inner(name, options);
    export const Picked = (name: string, options?: Pick<OnEventOptions, 'nextTick'>) => OnEvent(name, options);
    export const Read = (name: string, options?: OnEventOptions) => OnEvent(name, { async: options?.async ?? true });
    export function Derived(name: Parameters<typeof OnEvent>[0], options: Parameters<typeof OnEvent>[1] = {}): MethodDecorator {
      return (target, key, descriptor) => OnEvent(name, { async: true, ...options })(target, key, descriptor);
    }`,
      'src/handlers.ts': `
    import { Assign, Derived, Flag, Late, Or, Outer, Picked, Read, Rest, Strict } from './decorators.js';
    export class Handlers {
      @Strict({ event: 'a' }) a() { console.log('strict'); }
      @Strict({ event: 'a', options: { async: true } }) b() { console.log('strict async'); }
      @Late('a') c() { console.log('late'); }
      @Late('a', { async: false }) d() { console.log('overridden'); }
      @Late('a', { async: false, prependListener: true }) e() { console.log('first'); }
      @Rest({ name: 'a', nextTick: true }) f() { console.log('rest'); }
      @Or('a') g() { console.log('or'); }
      @Assign({ name: 'a' }) h() { console.log('assign'); }
      @Flag('a') i() { console.log('flag on'); }
      @Flag('a', { isLate: false }) j() { console.log('flag off'); }
      @Outer('a') k() { console.log('nested'); }
      @Picked('a', { nextTick: true }) l() { console.log('picked'); }
      @Read('a', { async: false }) m() { console.log('read'); }
      @Derived('a', { suppressErrors: false }) n() { console.log('derived'); }
    }`,
      'src/sender.ts': service('Sender', "run() { this.emitter.emit('a'); console.log('sent'); }"),
    });
  });

  it('switches decorators whose options have defaults or are merged, and keeps their timing', () => {
    expect(result.before.join()).toBe(
      'first,overridden,flag off,read,sent,rest,picked,strict,strict async,late,or,assign,flag on,nested,derived',
    );
    expect(result.onOld).toEqual([]);
  });

  it("translates the app's own type for the options", () => {
    expect(result.app.read('src/decorators.ts')).toContain(
      "interface Extra { defer?: boolean | 'task', priority?: number }",
    );
  });
});

describe('migrate on wrappers that return a result', () => {
  let result: Switched;
  beforeAll(async () => {
    result = await switched({
      ...appOf({ './relay.js': 'Relay', './user.js': 'User' }),
      'src/relay.ts': service(
        'Relay',
        `tell(name: string, body: unknown): Promise<boolean[]> { return this.emitter.emitAsync(name, body); }
      async ask(name: string) { return await this.emitter.emitAsync(name); }
      next: (name: string) => Promise<number[]> = (name) => { return this.emitter.waitFor(name); };
      hear(name: string, listener: () => void) { return this.emitter.on(name, listener); }
      watch(name: string, listener: () => void) {
        const handle = this.emitter.on(name, listener);
        return () => { handle.off(name, listener); };
      }`,
      ),
      'src/user.ts': `${OLD}
    import { Relay } from './relay.js';
    @Injectable()
    export class User {
      constructor(private readonly relay: Relay) {}
      async run() {
        this.relay.hear('told', () => console.log('heard'));
        const stop = this.relay.watch('told', () => console.log('watched'));
        void this.relay.next('told');
        await this.relay.tell('told', 1);
        stop();
        await this.relay.tell('told', 2);
        const [price] = await this.relay.ask('price');
        console.log(price.toFixed(1));
      }
      @OnEvent('price') price() { return 2; }
    }`,
    });
  });

  it('switches every caller', () => {
    expect(result.before.join()).toBe('heard,watched,heard,2.0');
    expect(result.onOld).toEqual([]);
  });

  it('keeps a declared result type with a cast in the wrapper', () => {
    expect(result.app.read('src/relay.ts')).toContain('emitAsync(name, body) as Promise<any[]>;');
  });

  it('calls the result of on() where the code called off() on that result', () => {
    expect(result.app.read('src/relay.ts')).toContain('return () => { handle(); };');
  });
});

describe('migrate on an app in which one custom decorator stays on the old library', () => {
  let result: Switched;
  beforeAll(async () => {
    result = await switched(
      {
        ...appOf({
          './handlers.js': 'Handlers',
          './waits.js': 'Waits',
          './reads.js': 'Reads',
          './shares.js': 'Shares',
        }),
        'src/decorator.ts': `
    import { OnEvent } from '@nestjs/event-emitter';
    export const LATE = { async: true };
    export const On = (name: string, options = {}) =>
      OnEvent(name, {
        ...options,
        nextTick: !!process.env.SOON,
      });`,
        'src/handlers.ts': `
    import { LATE, On } from './decorator.js';
    export class Handlers {
      @On('a') a() { return 1; }
      @On('b', LATE) b() {}
    }`,
        'src/shares.ts': service(
          'Shares',
          "@OnEvent('b', LATE) b() {}",
          "import { LATE } from './decorator.js';",
        ),
        'src/waits.ts': service(
          'Waits',
          `send() { return this.emitter.emitAsync('a').catch(() => []); }
      async run() {
        this.emitter.emitAsync('a').catch(console.log);
        await this.emitter.emitAsync('a').then(() => console.log('done')).finally(() => {});
        await Promise.all([this.emitter.emitAsync('a'), this.send()]);
        await Promise.all([1, 2].map(() => this.emitter.emitAsync('a')));
        const pending = [];
        pending.push(this.emitter.emitAsync('a'));
        await Promise.allSettled(pending);
      }`,
        ),
        'src/reads.ts': service(
          'Reads',
          "async run() { console.log(await Promise.all([this.emitter.emitAsync('a').catch(() => [])])); }",
        ),
        'src/wiring.spec.ts': `
    import { EventEmitter2, EventEmitterModule } from '@nestjs/event-emitter';
    import { Test } from '@nestjs/testing';
    const app = await Test.createTestingModule({ imports: [EventEmitterModule.forRoot()] }).compile();
    console.log(typeof app.get(EventEmitter2).emit);`,
      },
      ['src/main.js', 'src/wiring.spec.js'],
    );
  });

  it("names the decorator's line, and not the handlers that use the decorator", () => {
    expect(result.noteOn('src/decorator.ts', 'SOON')).toContain('Write them out');
    expect(result.noteOn('src/handlers.ts', "@On('a')")).toBe('');
  });

  it('does not translate an object of options that the old library still gets', () => {
    expect(result.app.read('src/decorator.ts')).toContain('LATE = { async: true }');
  });

  it('switches emits that only wait or handle a failure', () => {
    expect(result.onOld).not.toContain('src/waits.ts');
  });

  it('keeps an emit whose results are read after catch() and Promise.all()', () => {
    expect(result.onOld).toContain('src/reads.ts');
  });

  it('switches a spec that both registers the module and gets the emitter', () => {
    expect(result.app.read('src/wiring.spec.ts')).toContain('app.get(TypedEventBus)');
    expect(result.report).not.toContain('Cannot find name');
  });
});

it('migrate takes the blame for an error that its own edit causes, and leaves that file alone', async () => {
  const app = project({
    ...appOf({ './limit.js': 'Limit' }),
    'tsconfig.json': JSON.stringify({ compilerOptions: { ...OPTIONS, noUnusedLocals: true } }),
    'src/limit.ts': `
    import { EventEmitter2 } from '@nestjs/event-emitter';
    export class Limit {
      constructor(private readonly emitter: EventEmitter2) {}
      run() { this.emitter.setMaxListeners(50); }
    }`,
  });
  expect(await app.migrate()).toMatch(/limit\.ts:3 {2}Your code is not at fault/);
  expect(app.read('src/limit.ts')).toContain('setMaxListeners');
});

it('migrate switches an emit whose known name has a union type, and keeps the types of the events', async () => {
  const app = project({
    ...appOf({ './orders.js': 'Orders' }),
    'src/orders.ts': service(
      'Orders',
      `@OnEvent('paid') paid(order: { cents: number }) {}
      @OnEvent('shipped') shipped(parcel: { code: string }) {}
      run() {
        this.emitter.emit('paid' as 'paid' | 'shipped', { cents: 1 });
        this.emitter.emit('shipped', { code: 'a' });
      }`,
    ),
  });
  const report = await app.migrate();
  expect(report).toContain('switched 4 of 4 sites');
  expect(report).toContain('0 of them loosely');
});

describe('migrate on an app with inferred option types and long call chains', () => {
  let report: string;
  beforeAll(async () => {
    const app = project({
      ...appOf({ './orders.js': 'Orders' }),
      'src/orders.ts': service(
        'Orders',
        `@Late('paid', { async: false }) paid() {}
      @OnEvent('found') found(order: { id: string }) {}
      run(order: { id: string } | undefined, query: any) {
        this.emitter.emit('paid');
        this.emitter.emit('found', order);
        this.emitter.emit(query${'.where()'.repeat(28)});
      }`,
        `const DEFAULTS = { async: true };
    const Late = (name: string, given: Partial<typeof DEFAULTS> = {}) => OnEvent(name, { ...DEFAULTS, ...given });`,
      ),
    });
    report = await app.migrate();
  });

  it('switches a decorator whose options are typed by its defaults', () => {
    expect(report).toContain('switched 5 of 5 sites');
  });

  it('does not say that a payload which may be undefined lacks a field', () => {
    expect(report).toMatch(/this emit gives \{ id: string; \} \| undefined\. /);
  });
});
