import { expect, it } from '@jest/globals';
import { project } from './project.js';

const MAIN = `
  import { NestFactory as Factory } from '@nestjs/core';
  import { Root } from './root.js';
  await Factory.createApplicationContext(Root);`;

const rootWith = (imports: string, header = '') => `
  import { Module } from '@nestjs/common';
  import { EventEmitterModule } from '@nestjs/event-emitter';
  import { OnEvent, TypedEventsModule } from 'nestjs-typed-events';
  ${header}
  @Module({ imports: [${imports}] })
  export class Root { @OnEvent('a') a() {} @OnEvent('b') b() {} }`;

async function missingModule(files) {
  const { findings } = await project(files).json('check');
  return findings.filter(({ rule }) => rule === 'missing-module');
}

it('check reports "missing-module" once if only a test and the old library call forRoot()', async () => {
  const findings = await missingModule({
    'main.ts': MAIN,
    'root.ts': rootWith('EventEmitterModule.forRoot(), TypedEventsModule'),
    'root.spec.ts': rootWith('TypedEventsModule.forRoot()'),
  });
  expect(findings).toMatchObject([
    {
      file: 'main.ts',
      line: 3,
      certain: true,
      message: expect.stringContaining('Root.a (root.ts:6)'),
    },
  ]);
});

it.each([
  [
    'an app that calls forRootAsync()',
    {
      'main.ts': MAIN,
      'root.ts': rootWith('TypedEventsModule.forRootAsync({ useFactory: () => ({}) })'),
    },
  ],
  ['a library that only its tests start', { 'main.spec.ts': MAIN, 'root.ts': rootWith('') }],
  [
    'an app that imports a package which may register the bus',
    {
      'main.ts': MAIN,
      'root.ts': rootWith('Platform', `import { Platform } from 'platform';`),
      'node_modules/platform/index.d.ts': 'export declare class Platform {}',
      'node_modules/platform/package.json':
        '{ "peerDependencies": { "nestjs-typed-events": "*" } }',
    },
  ],
])('check reports no "missing-module" in %s', async (_title, files) => {
  expect(await missingModule(files)).toEqual([]);
});
