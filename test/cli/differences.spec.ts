// The notes under "Behaves differently" that depend on who calls an emit, and on who awaits it.
import { beforeAll, describe, expect, it } from '@jest/globals';
import { appOf, OLD, project } from './project.js';

/** Migrates an app with one source file, and returns a lookup for the notes on a line of the file. */
async function migrated(source: string, files = {}) {
  const app = project({ ...appOf({ './a.js': 'A' }), 'src/a.ts': source, ...files });
  const [, report = ''] = (await app.migrate('--dry-run')).split('Behaves differently:\n');
  const lines = report.split('\n\n')[0].split('\n');
  const placeOf = (code: string) => app.placeOf('src/a.ts', code);
  const noteOn = (code: string) =>
    lines.filter((line) => line.startsWith(`  ${placeOf(code)}  `)).join('\n');
  return { placeOf, noteOn };
}

describe('migrate on emits near startup', () => {
  let report: Awaited<ReturnType<typeof migrated>>;
  beforeAll(async () => {
    report = await migrated(
      `${OLD}
    import { Global, Scope } from '@nestjs/common';
    import { EventEmitterReadinessWatcher } from '@nestjs/event-emitter';
    interface Port { fill(): void }
    const now = (work: () => void) => work();
    const stored: (() => void)[] = [];
    const store = (work: () => void) => { stored[0] = work; };
    @Injectable()
    export class Seeder implements Port {
      constructor(private readonly emitter: EventEmitter2) {}
      fill() { this.emitter.emit('e.interface'); }
    }
    class Entity {
      constructor(emitter: EventEmitter2) { emitter.emit('e.entity'); }
    }
    @Injectable({ scope: Scope.REQUEST })
    export class PerRequest {
      constructor(emitter: EventEmitter2) { emitter.emit('e.request'); }
    }
    @Injectable()
    export class Shared {
      constructor(private readonly emitter: EventEmitter2) {}
      onApplicationBootstrap() { this.emitter.emit('e.global'); }
    }
    const make = (emitter: EventEmitter2) => emitter.emit('e.factory');
    @Global()
    @Module({ providers: [Shared, { provide: 'x', useFactory: make, inject: [EventEmitter2] }] })
    export class Core {}
    @Injectable()
    export class Patient {
      constructor(private readonly emitter: EventEmitter2, private readonly watcher: EventEmitterReadinessWatcher) {}
      onModuleInit() { void this.announce(); }
      async announce() {
        await this.watcher.waitUntilReady();
        this.emitter.emit('e.ready');
      }
    }
    @Injectable()
    export class A {
      private readonly first = this.fromField();
      constructor(private readonly emitter: EventEmitter2, @Inject(Seeder) private readonly port: Port) {
        this.fromConstructor();
      }
      async onModuleInit() {
        this.one(3);
        this.port.fill();
        this.send('e.wrapped');
        [1].forEach(() => this.emitter.emit('e.loop'));
        now(() => this.emitter.emit('e.now'));
        store(() => this.emitter.emit('e.stored'));
        setInterval(() => this.emitter.emit('e.timer'), 1000);
        this.emitter.on('other', () => this.emitter.emit('e.listener'));
        this.emitter.emit(process.argv[2]);
      }
      onApplicationBootstrap() { this.emitter.emit('e.bootstrap'); }
      one(count: number) { if (count > 0) this.one(count - 1); else this.two(); }
      two() { this.emitter.emit('e.deep'); }
      fromConstructor() { this.emitter.emit('e.constructor'); }
      fromField() { return this.emitter.emit('e.field'); }
      send(name: string) { this.emitter.emit(name); }
      route() { this.send('e.route'); return new Entity(this.emitter); }
      @OnEvent('e.*') all() {}
    }`,
      appOf({ './a.js': 'A' }, '{ wildcard: true }'),
    );
  });

  it.each([
    ['several calls away from onModuleInit', 'e.deep'],
    ['behind an interface', 'e.interface'],
    ['through a wrapper', 'e.wrapped'],
    ['in a forEach() callback', 'e.loop'],
    ['in a callback that a helper calls', 'e.now'],
    ['one call away from a constructor', 'e.constructor'],
    ["one call away from a field's initializer", 'e.field'],
    ['in a provider factory', 'e.factory'],
    ['with an unreadable name', 'process.argv'],
  ])('lists an emit %s', (_, code) => {
    expect(report.noteOn(code)).toContain('during startup, where the old library lost it');
  });

  it('names the hook where the calls start', () => {
    expect(report.noteOn('e.deep')).toContain(report.placeOf('async onModuleInit'));
  });

  it('lists an emit in onApplicationBootstrap of a global module as uncertain', () => {
    expect(report.noteOn('e.global')).toContain('may have lost it');
  });

  it.each([
    ['in a timer', 'e.timer'],
    ['in a listener', 'e.listener'],
    ['in a callback that a helper stores', 'e.stored'],
    ['through the same wrapper from a route', 'e.route'],
    ['in the constructor of a plain class', 'e.entity'],
    ['in the constructor of a request-scoped provider', 'e.request'],
    ['after waitUntilReady()', 'e.ready'],
    ['in onApplicationBootstrap of a module that is not global', 'e.bootstrap'],
  ])('does not list an emit %s', (_, code) => {
    expect(report.noteOn(code)).toBe('');
  });
});

describe('migrate on an emitAsync() with a deferred handler', () => {
  const AWAITED = [
    ['directly', "await this.emitter.emitAsync('#'); this.done();"],
    ['by a framework', "return this.emitter.emitAsync('#');"],
    ['through a wrapper that returns', "await this.returning('#'); this.done();"],
    ['through a wrapper that awaits', "await this.awaiting('#'); this.done();"],
    ['inside a wrapper that then goes on', "this.continuing('#');"],
    ['through a variable', "const sent = this.emitter.emitAsync('#'); await sent; this.done();"],
    ['by Promise.all()', "await Promise.all([1].map(() => this.emitter.emitAsync('#')));"],
    ['by then()', "this.emitter.emitAsync('#').then(() => this.done());"],
  ];
  const DROPPED = [
    ['as a statement', "this.emitter.emitAsync('#');"],
    ['with void', "void this.emitter.emitAsync('#');"],
    ['after catch()', "this.emitter.emitAsync('#').catch(() => {});"],
    ['by the caller of a wrapper that returns', "this.returning('#');"],
    ['by the caller of a wrapper that awaits', "this.awaiting('#');"],
    ['by a wrapper', "await this.dropping('#'); this.done();"],
    ['by the caller of two nested wrappers', "this.nesting('#');"],
    ['by forEach()', "[1].forEach(async () => { await this.emitter.emitAsync('#'); });"],
    ['with the result of map()', "[1].map(() => this.emitter.emitAsync('#'));"],
  ];
  let report: Awaited<ReturnType<typeof migrated>>;
  beforeAll(async () => {
    const members = [...AWAITED, ...DROPPED].map(
      ([name, code], index) => `
      async send${index}() { ${code.replace('#', name)} }
      @OnEvent('${name}', { async: true }) on${index}() {}`,
    );
    report = await migrated(`${OLD}
    @Injectable()
    export class A {
      constructor(private readonly emitter: EventEmitter2) {}
      done() {}
      returning(name: string) { return this.emitter.emitAsync(name); }
      async awaiting(name: string) { await this.emitter.emitAsync(name); }
      async continuing(name: string) { await this.emitter.emitAsync(name); this.done(); }
      async dropping(name: string) { this.emitter.emitAsync(name); }
      nesting(name: string) { return this.awaiting(name); }
      async job() { await this.emitter.emitAsync(\`job.\${process.argv[2]}\`); }
      relay() { this.emitter.emitAsync(process.argv[3]); }
      @OnEvent('job.done', { async: true }) onJob() {}${members.join('')}
    }`);
  });

  it.each(AWAITED)('lists the handler if the promise is awaited %s', (name) => {
    expect(report.noteOn(`@OnEvent('${name}'`)).toContain('did not wait for this handler');
  });

  it.each(DROPPED)('does not list the handler if the promise is dropped %s', (name) => {
    expect(report.noteOn(`@OnEvent('${name}'`)).toBe('');
  });

  it('lists a handler that an awaited emit with an unreadable name may reach', () => {
    expect(report.noteOn("@OnEvent('job.done'")).toContain(report.placeOf('async job()'));
  });
});
