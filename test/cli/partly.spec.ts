// Partial migration: an app must behave the same when some files stay on @nestjs/event-emitter.
import { expect, it } from '@jest/globals';
import { appOf, OLD, OPTIONS, project, switched } from './project.js';

const service = (name, body, parameter = 'private readonly emitter: EventEmitter2') => `${OLD}
    @Injectable()
    export class ${name} {
      constructor(${parameter}) {}
      ${body}
    }`;

it('migrate keeps an emitAsync() call and its handlers on the same library when the caller reads the results', async () => {
  const ask = (name) =>
    `async run() { console.log(JSON.stringify(await this.emitter.emitAsync('${name}'))); }`;
  const { before, noteOn, onOld } = await switched({
    ...appOf(
      { './a.js': 'A', './b.js': 'B', './c.js': 'C', './d.js': 'D', './e.js': 'E', './f.js': 'F' },
      '{ wildcard: true }',
    ),
    'src/a.ts': service('A', ask('price')),
    'src/b.ts': service(
      'B',
      "@OnEvent('price') a() { return 42; }\n      @OnEvent('other', { async: !process.env.NOW }) b() {}",
    ),
    'src/c.ts': service('C', `${ask('stock')}\n      spy() { this.emitter.onAny(() => {}); }`),
    'src/d.ts': service('D', "@OnEvent('stock') a() { return 2; }"),
    'src/e.ts': service('E', "@OnEvent('user.*') a() {}"),
    'src/f.ts': service(
      'F',
      "run() { this.emitter.emit('other'); }\n      count() { return this.emitter.listenerCount('price'); }",
    ),
  });
  expect(before).toEqual(['[42]', '[2]']);
  expect(noteOn('src/a.ts', 'emitAsync')).toContain('results');
  expect(noteOn('src/b.ts', 'NOW')).not.toContain('nextTick');
  expect(noteOn('src/f.ts', 'listenerCount')).toContain('only its own');
  expect(onOld).not.toContain('src/f.ts');
});

it('migrate keeps EventEmitter2 when the emitter is injected under another type, such as any, and its calls would need conversion', async () => {
  const { before, onOld } = await switched({
    ...appOf({ './a.js': 'A', './b.js': 'B', './c.js': 'C', './d.js': 'D' }),
    'src/a.ts': service(
      'A',
      `async run() {
        this.port.on('veto', async () => Promise.reject('vetoed'));
        await this.port.emitAsync('veto').catch(console.log);
      }`,
      '@Inject(EventEmitter2) private readonly port: { on(name: string, f: () => void): void; emitAsync(name: string): Promise<void> }',
    ),
    'src/b.ts': service(
      'B',
      "run() { this.port.emit('b'); }",
      '@Inject(EventEmitter2) private readonly port: { emit(name: string): void }',
    ),
    'src/c.ts': `${OLD}
    @Module({ providers: [{ provide: 'spy', inject: [EventEmitter2], useFactory: (emitter: any) => emitter.onAny(() => {}) }] })
    export class C {}`,
    'src/d.ts': service(
      'D',
      "run() { this.emitter.once('d', function (this: unknown) { console.log(!!this); }); this.emitter.emit('d'); }",
    ),
  });
  expect(before).toEqual(['vetoed', 'true']);
  expect(onOld).toEqual(['src/a.ts', 'src/app.module.ts', 'src/c.ts', 'src/d.ts']);
});

it('migrate keeps EventEmitter2 in every consumer when a custom provider overrides the token', async () => {
  const files = appOf({ './a.js': 'A' });
  const { before } = await switched({
    ...files,
    'src/app.module.ts': files['src/app.module.ts']
      .replace('providers: PROVIDERS', 'providers: [...PROVIDERS, traced]')
      .replace('import { A }', "import { traced } from './traced.js';\n      import { A }"),
    'src/traced.ts': `${OLD}
    class Traced extends EventEmitter2 {
      override emit(name: string) { console.log('traced'); return super.emit(name); }
    }
    export const traced = { provide: EventEmitter2, useClass: Traced };`,
    'src/a.ts': service('A', "run() { this.emitter.emit('a'); }"),
  });
  expect(before).toEqual(['traced']);
});

it('migrate converts a spec file and adds @ts-expect-error where the converted code would not compile', async () => {
  const { before, onOld, noteOn } = await switched(
    {
      ...appOf({ './a.js': 'A' }),
      'src/a.ts': service(
        'A',
        "run() { this.emitter.emit('a', { id: 1 }); this.emitter.emit('b', 2); }",
      ),
      'src/a.spec.ts': `${OLD}
    import { Test } from '@nestjs/testing';
    import { A } from './a.js';
    const calls: Parameters<EventEmitter2['emit']>[] = [];
    const useValue = { emit: (...args: never) => calls.push(args) };
    (await Test.createTestingModule({ providers: [A, { provide: EventEmitter2, useValue }] }).compile()).get(A).run();
    console.log(calls[0][1].id);`,
    },
    ['src/a.spec.js'],
  );
  expect(before).toEqual(['1']);
  expect(onOld).toEqual([]);
  expect(noteOn('src/a.spec.ts', 'calls[0]')).toContain('@ts-expect-error');
});

it("migrate converts a workspace's shared library only when migrating the last app that uses the library", async () => {
  const appNamed = (name) => ({
    [`apps/${name}/tsconfig.json`]: JSON.stringify({
      compilerOptions: { ...OPTIONS, rootDir: '../..' },
    }),
    [`apps/${name}/main.ts`]: `${OLD}
    import { NestFactory } from '@nestjs/core';
    import { EventEmitterModule } from '@nestjs/event-emitter';
    import { Audit } from '../../libs/audit.js';
    @Module({ imports: [EventEmitterModule.forRoot()], providers: [Audit] })
    class Root {}
    (await NestFactory.createApplicationContext(Root, { logger: false, abortOnError: false })).get(Audit).run();`,
  });
  const files = {
    ...appNamed('api'),
    ...appNamed('worker'),
    'libs/audit.ts': service(
      'Audit',
      "run() { this.emitter.emit('a'); }\n      @OnEvent('a') on() { console.log('heard'); }",
    ),
  };
  const app = project(files);
  const play = () => app.play('apps/api/main.js', 'apps/worker/main.js');
  expect(await app.migrate('-p', 'apps/api')).toMatch(
    /libs\/audit\.ts:\d+ .*apps\/worker\/main\.ts/,
  );
  expect(await play()).toEqual(['heard', 'heard']);
  await app.migrate('-p', 'apps/worker');
  expect(await play()).toEqual(['heard', 'heard']);
  expect(app.read('libs/audit.ts')).not.toContain('event-emitter');

  const atOnce = await switched(files, ['apps/api/main.js', 'apps/worker/main.js']);
  expect(atOnce.app.read('apps/worker/main.ts')).toContain('TypedEventsModule.forRoot({');
});

it('migrate reports subtle behaviour changes, such as REQUEST holding only the first argument', async () => {
  const app = project({
    ...appOf({ './a.js': 'A' }),
    'src/a.ts': `${OLD}
    import { EVENT_PAYLOAD } from '@nestjs/event-emitter';
    const Wrap = (): MethodDecorator => (_target, _key, descriptor: PropertyDescriptor) => {
      const { value } = descriptor;
      descriptor.value = (...args: unknown[]) => value(...args);
    };
    @Injectable()
    export class A {
      constructor(private readonly emitter: EventEmitter2, @Inject(EVENT_PAYLOAD) payload: unknown) {}
      send(names: Record<string, string>) {
        this.emitter.emit('pair', 1, 2);
        this.emitter.emit(names[process.argv[2]]);
      }
      @OnEvent('pair', { async: false }) pair() {}
      @Wrap()
      @OnEvent('hidden') hidden() {}
    }`,
  });
  const report = await app.migrate();
  const noteOn = (code) =>
    report.split('\n').find((line) => line.startsWith(`  ${app.placeOf('src/a.ts', code)} `));
  expect(noteOn("emit('pair'")).toContain('only the first');
  expect(noteOn('process.argv')).toContain('undefined');
  expect(noteOn('@Wrap()')).toContain('never ran');
  expect(app.read('src/a.ts')).toContain("@OnEvent('pair') pair");
});
