// What the commands make of an app's surroundings: its compiler, its tsconfig, its workspace, and
// the specs that its tsconfig leaves out.
import { beforeAll, describe, expect, it } from '@jest/globals';
import { appOf, OLD, OPTIONS, project } from './project.js';

const SERVICE = `${OLD}
    @Injectable()
    export class A {
      constructor(readonly emitter: EventEmitter2) {}
      run() { this.emitter.emit('a'); }
      @OnEvent('a') on() {}
    }`;
const APP = { ...appOf({ './a.js': 'A' }), 'src/a.ts': SERVICE };
const config = (more = {}, options = {}) =>
  JSON.stringify({ compilerOptions: { ...OPTIONS, ...options }, ...more });

describe('an app whose own TypeScript is too old', () => {
  function appOn(version: string, hasNestCli = true) {
    const manifest = JSON.stringify({ version });
    const app = project({ ...APP, 'node_modules/typescript/package.json': manifest }, [
      'typescript',
    ]);
    if (!hasNestCli) return app;
    app.write('node_modules/@nestjs/cli/package.json', '{}');
    app.link('@nestjs/cli/node_modules/typescript', 'node_modules/typescript');
    return app;
  }

  it.each(['4.9.5', '5.3.3'])('migrate exits with 2 and changes no file on %s', async (version) => {
    const app = appOn(version);
    const before = app.snapshot();
    const { code, error } = await app.cli('migrate', '--allow-dirty');
    expect(code).toBe(2);
    expect(error).toMatch(new RegExp(`^TypeScript ${version} .*needs TypeScript 5.4 or later`));
    expect(app.snapshot()).toEqual(before);
  });

  it.each(['list', 'check'])('%s works with the compiler of @nestjs/cli', async (command) => {
    const result = await appOn('4.9.5').cli(command);
    expect(result).toMatchObject({ code: 0, out: expect.stringContaining('1 event') });
  });

  it('list names the version if there is no other compiler', async () => {
    const result = await appOn('4.9.5', false).cli('list');
    expect(result).toMatchObject({ code: 2, error: expect.stringContaining('TypeScript 4.9.5') });
  });
});

describe('a faulty tsconfig', () => {
  it('check blames the tsconfig if its options hide an installed package', async () => {
    const options = { module: 'comonjs', moduleResolution: 'classic' };
    const { code, error } = await project({ ...APP, 'tsconfig.json': config({}, options) }).cli(
      'check',
    );
    expect(code).toBe(2);
    expect(error).toMatch(/^With the options of tsconfig\.json.*\ntsconfig\.json:1 .*--module/);
    expect(error).not.toMatch(/install/i);
  });

  it('check warns of an unknown option, and goes on', async () => {
    const result = await project({ ...APP, 'tsconfig.json': config({}, { pahts: {} }) }).cli(
      'check',
    );
    expect(result).toMatchObject({ code: 0, error: expect.stringMatching(/ignored: .*'pahts'/) });
  });
});

describe('a workspace root whose tsconfig has no event code', () => {
  const root = { 'tsconfig.json': config({ include: ['tools'] }), 'tools/a.ts': 'export {};' };
  const workspace = () =>
    project({
      ...root,
      'apps/shop/tsconfig.json': config(),
      'apps/shop/a.ts': SERVICE,
      'apps/shop/a.spec.ts': `${OLD}\n    import './a.js';`,
      'apps/mail/tsconfig.app.json': config(),
      'apps/mail/a.ts': "export { OnEvent } from 'nestjs-typed-events';",
      'apps/web/tsconfig.json': config(),
      'apps/web/a.ts': 'export {};',
    });
  const ADVICE =
    /^No event code was found in tsconfig\.json.*\n {2}apps\/mail\/tsconfig\.app\.json\n {2}apps\/shop\/tsconfig\.json\n.*--project/;

  it('check exits with 2 and names the projects that have event code', async () => {
    const result = await workspace().cli('check');
    expect(result).toEqual({ code: 2, out: '', error: expect.stringMatching(ADVICE) });
  });

  it("migrate names those projects, and leaves the projects' specs alone", async () => {
    const app = workspace();
    const before = app.snapshot();
    expect((await app.cli('migrate', '--allow-dirty')).error).toMatch(ADVICE);
    expect(app.snapshot()).toEqual(before);
  });

  it('check passes if no project has event code', async () => {
    expect(await project(root).cli('check')).toMatchObject({ code: 0, error: '' });
  });
});

describe('migrate on specs that the tsconfig leaves out', () => {
  const SWITCHED = [
    [
      'from eventemitter2',
      "import { EventEmitter2 } from 'eventemitter2';\nexport default [EventEmitter2];",
    ],
    [
      'through a re-export',
      "import { EventEmitter2 } from '../src/barrel.js';\nexport default [EventEmitter2];",
    ],
    [
      'under another name',
      "import { Emitter } from '../src/barrel.js';\nexport default [Emitter];",
    ],
  ];
  const read = (key: string) => `(Reflect as any).getMetadata(${key}, {});`;
  const LISTED = [
    [
      'imports a deep path',
      "import { OnEvent } from '@nestjs/event-emitter/dist/decorators';\nOnEvent('a');",
    ],
    ['requires eventemitter2', "export const old = require('eventemitter2');"],
    ['uses import = require', "import old = require('@nestjs/event-emitter');\nold.OnEvent('a');"],
    ['uses import()', 'export const old = import(`@nestjs/event-emitter`);'],
    ['mocks a deep path', "jest.mock('@nestjs/event-emitter/dist/event-emitter.module');"],
    [
      'imports a re-export as a namespace',
      "import * as all from '../src/barrel.js';\nexport default [all.EventEmitter2];",
    ],
    [
      'has the metadata key in a constant',
      `const KEY = 'EVENT_LISTENER_METADATA';\n${read('KEY')}`,
    ],
    ['imports such a constant', `import { KEYS } from './keys.js';\n${read('KEYS.listeners')}`],
  ];
  const pathOf = (title: string) => `test/${title.replace(/\W+/g, '-')}.spec.ts`;
  let app: ReturnType<typeof project>;
  let report: string;
  beforeAll(async () => {
    const specs = [...SWITCHED, ...LISTED].map(([title, code]) => [
      pathOf(title),
      `${code}\nexport {};`,
    ]);
    app = project({
      ...APP,
      ...Object.fromEntries(specs),
      'tsconfig.json': config({ include: ['src'] }),
      'test/tsconfig.json': config(),
      'src/barrel.ts':
        "export { EventEmitter2, EventEmitter2 as Emitter } from '@nestjs/event-emitter';",
      'test/keys.ts': "export const KEYS = { listeners: 'EVENT_LISTENER_METADATA' };",
      'test/plain.spec.js': "const { EventEmitter2 } = require('../src/barrel');",
      'test/title.spec.ts': "describe('eventemitter2', () => {});",
      '__mocks__/@nestjs/event-emitter.ts': 'export {};',
    });
    report = await app.migrate();
  });

  it.each(SWITCHED)('switches a spec that imports the emitter %s', (title) => {
    expect(app.read(pathOf(title))).toMatch(/TypedEventBus.* from 'nestjs-typed-events'/);
  });

  it.each(LISTED)('lists a spec that %s', (title) => {
    expect(report).toContain(`  ${pathOf(title)}:`);
  });

  it('lists a JavaScript spec that uses a re-export', () => {
    expect(report).toContain('  test/plain.spec.js:1');
  });

  it('lists a manual mock of the old package', () => {
    expect(report).toContain('  __mocks__/@nestjs/event-emitter.ts:1');
  });

  it('does not list a spec that has the name only in a title', () => {
    expect(report).not.toContain('title.spec.ts');
  });
});
