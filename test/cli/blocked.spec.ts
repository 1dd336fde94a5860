// What `migrate` does around code that must stay on @nestjs/event-emitter: with the specs of that
// code, and in the notes.
import { beforeAll, describe, expect, it } from '@jest/globals';
import { appOf, OLD, switched } from './project.js';

const service = (name, body) => `${OLD}
    @Injectable()
    export class ${name} {
      constructor(private readonly emitter: EventEmitter2) {}
      ${body}
    }`;

describe('migrate on the specs of an app in which one class stays on EventEmitter2', () => {
  const SPY = 'spy() { this.emitter.onAny(() => {}); }';
  const spec = (body, imports = '') => `
    import { EventEmitter2 } from '@nestjs/event-emitter';
    import { Test } from '@nestjs/testing';
    ${imports}
    const useValue = { emit: (name: string) => console.log('mock', name) };
    const build = (...providers: any[]) =>
      Test.createTestingModule({ providers: [...providers, { provide: EventEmitter2, useValue }] }).compile();
    ${body}`;
  const STAYS = "import { Stays } from '../src/stays.js';";
  const MOVES = "import { Moves } from '../src/moves.js';";
  const specs = {
    'test/stays.spec.ts': spec('(await build(Stays)).get(Stays).run();', STAYS),
    'test/heir.spec.ts': spec(
      '(await build(...HEIRS)).get(HEIRS[0]).run();',
      "import { HEIRS } from '../src/heir.js';",
    ),
    'test/moves.spec.ts': spec(
      'const unit = await build(Moves, { provide: Stays, useValue: {} }); unit.get(Stays); unit.get(Moves).run();',
      STAYS + MOVES,
    ),
    'test/both.spec.ts': spec(
      'const unit = await build(Stays, Moves); unit.get(Stays).run(); unit.get(Moves).run();',
      STAYS + MOVES,
    ),
    'test/lazy.spec.ts': spec(
      `const types = [(await import('../src/stays.js')).Stays, (await import('../src/moves.js')).Moves];
      for (const type of types) (await build(type)).get<Moves>(type).run();`,
      'type Moves = { run(): void };',
    ),
    'test/by-hand.spec.ts': spec(
      'const mock = useValue as unknown as EventEmitter2; new Stays(mock).run(); new Moves(mock).run();',
      STAYS + MOVES,
    ),
    'test/shared.spec.ts': `
    import { Test } from '@nestjs/testing';
    import { MOCKS } from './mocks.js';
    ${STAYS}
    (await Test.createTestingModule({ providers: [Stays, ...MOCKS] }).compile()).get(Stays).run();`,
  };
  const scripts = Object.keys(specs).map((path) => path.replace(/ts$/, 'js'));
  let result: Awaited<ReturnType<typeof switched>>;
  beforeAll(async () => {
    result = await switched(
      {
        ...appOf({ './stays.js': 'Stays', './moves.js': 'Moves' }),
        'src/stays.ts': service('Stays', `run() { this.emitter.emit('stays'); }\n      ${SPY}`),
        'src/moves.ts': service('Moves', "run() { this.emitter.emit('moves'); }"),
        'src/heir.ts': `
        import { Stays } from './stays.js';
        class Heir extends Stays {}
        export const HEIRS = [Heir];`,
        'test/mocks.ts': `${OLD}
    export const MOCKS = [{ provide: EventEmitter2, useValue: { emit: () => console.log('shared') } }];`,
        'test/override.spec.ts': `${OLD}
    import { Test } from '@nestjs/testing';
    import { AppModule } from '../src/app.module.js';
    Test.createTestingModule({ imports: [AppModule] }).overrideProvider(EventEmitter2).useValue({});`,
        ...specs,
      },
      scripts,
    );
  });

  it.each([
    ['the class', 'test/stays.spec.ts'],
    ['a subclass from a list of providers', 'test/heir.spec.ts'],
    ['the class with a mock from another file', 'test/mocks.ts'],
  ])('keeps the token of the mock, with no note, when a spec runs %s', (_subject, path) => {
    expect(result.app.read(path)).toContain('provide: EventEmitter2');
    expect(result.app.read(path)).not.toContain('TypedEventBus');
    expect(result.report).not.toContain(path);
  });

  it('switches a spec that only mocks the class that stays', () => {
    expect(result.onOld).not.toContain('test/moves.spec.ts');
  });

  it.each([
    ['runs classes on both libraries', 'test/both.spec.ts'],
    ['loads its classes with import()', 'test/lazy.spec.ts'],
  ])('provides the mock under both tokens, and lists a spec that %s', (_case, path) => {
    expect(result.app.read(path)).toContain('provide: TypedEventBus, useExisting: EventEmitter2');
    expect(result.noteOn(path, 'provide: EventEmitter2')).toContain('Run the test');
  });

  it('switches a class although a spec that keeps EventEmitter2 constructs the class', () => {
    expect(result.onOld).not.toContain('src/moves.ts');
  });

  it('lists a spec that overrides the emitter to which the bus is joined', () => {
    expect(result.noteOn('test/override.spec.ts', 'overrideProvider')).toContain('joined');
  });

  it('switches the specs, which still pass, once the blocking line is fixed', async () => {
    const { app, before } = result;
    app.write('src/stays.ts', app.read('src/stays.ts').replace(SPY, ''));
    await app.migrate();
    expect(await app.play(...scripts)).toEqual(before);
    for (const path of Object.keys(specs)) expect(app.read(path)).not.toContain('EventEmitter2');
  });
});

describe('migrate on an app in which a few lines block many sites', () => {
  let result: Awaited<ReturnType<typeof switched>>;
  const notesOn = (path) =>
    result.report.split('\n').filter((line) => line.startsWith(`  ${path}:`));
  beforeAll(async () => {
    result = await switched({
      ...appOf({
        './users.js': 'Users',
        './asks.js': 'Asks',
        './answers.js': 'Answers',
        './free.js': 'Free',
        './wiring.js': 'Wiring',
      }),
      'src/on-later.ts': `${OLD}
    export const OnLater = (name: string) =>
      OnEvent(name, { async: !process.env.NOW });`,
      'src/users.ts': `
      import { OnLater } from './on-later.js';
      export class Users {
        @OnLater('a') a() {}
        @OnLater('b') b() {}
        @OnLater('c') c() {}
      }`,
      'src/asks.ts': service(
        'Asks',
        `async run() { console.log(JSON.stringify(await this.emitter.emitAsync('price'))); }
      spy() { this.emitter.onAny(() => {}); }`,
      ),
      'src/answers.ts': service('Answers', "@OnEvent('price') price() { return 1; }"),
      'src/free.ts': service('Free', "run() { this.emitter.emit('a'); }"),
      'src/trace.ts': `${OLD}
    export const trace = (emitter: EventEmitter2) => ({ listeners: emitter.listenersAny().length >= 0 });`,
      'src/wiring.ts': `${OLD}
    import { trace } from './trace.js';
    export class Wiring {}
    @Module({ providers: [{ provide: 'trace', inject: [EventEmitter2], useFactory: trace }] })
    export class TraceModule {}`,
    });
  });

  it('names the line in a custom decorator once, with the number of waiting sites', () => {
    expect(result.noteOn('src/on-later.ts', 'NOW')).toMatch(/^.*3 sites wait for this line\.$/);
    expect(notesOn('src/users.ts')).toEqual([]);
  });

  it("counts a handler whose result is read among the blocking line's waiting sites", () => {
    expect(result.noteOn('src/asks.ts', 'onAny')).toContain('2 sites wait for this line');
    expect(notesOn('src/answers.ts')).toEqual([]);
  });

  it('switches an emit whose handler stays', () => {
    expect(result.onOld).not.toContain('src/free.ts');
  });

  it('keeps the token of a factory that stays in another file', () => {
    expect(result.app.read('src/wiring.ts')).toContain('inject: [EventEmitter2]');
  });
});
