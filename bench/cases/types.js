import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root, run } from '../../scripts/workspace.js';

const OURS = (entries) => `
  import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
  declare module 'nestjs-typed-events' { interface AppEvents { ${entries} } }
  declare const bus: TypedEventBus;`;

/** The least that checks the same program: names, payloads, a match and a handler's parameter. */
const PLAIN = (entries) => `
  interface M { ${entries} }
  declare const bus: {
    emit<K extends keyof M>(name: K, payload: M[K]): boolean;
    waitFor<K extends keyof M>(name: K, options?: { match?: Partial<M[K]> }): Promise<M[K]>;
  };
  declare function OnEvent<K extends keyof M>(name: K):
    (target: object, key: string, descriptor: { value?: (payload: M[K]) => unknown }) => void;`;

const name = (id) => `'domain${Math.floor(id / 10)}.event${id}'`;
const lines = (count, line) => Array.from({ length: count }, (_, id) => line(id)).join('\n');

/** Each event is emitted, awaited and handled. */
const everyEvent = (count) => `
  ${lines(
    count,
    (id) => `export async function use${id}() {
    bus.emit(${name(id)}, { id: 'a', field${id}: 1 });
    return (await bus.waitFor(${name(id)}, { match: { id: 'a' } })).field${id};
  }`,
  )}
  export class Handlers {
    ${lines(count, (id) => `@OnEvent(${name(id)}) on${id}(event: { field${id}: number }) {}`)}
  }`;

/** Two patterns for every ten events. */
const patterns = (count) => `
  export class Handlers {
    ${lines(count / 10, (id) => `@OnEvent('domain${id}.*') all${id}(event: { id: string }) {}`)}
    ${lines(count / 10, (id) => `@OnEvent('*.event${id}') any${id}(event: { field${id}: number }) {}`)}
    @OnEvent('**') everything(event: { id: string }) {}
  }`;

/** One figure of the compiler's diagnostics. */
const figure = (pattern, library, program, count) => () => {
  const folder = join(root, 'build', 'bench-types');
  const entries = lines(count, (id) => `${name(id)}: { id: string; field${id}: number };`);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'events.ts'), library(entries) + program(count));
  writeFileSync(
    join(folder, 'tsconfig.json'),
    '{ "extends": "../../tsconfig.json", "include": ["."] }',
  );
  const output = run(root, 'npx', 'tsc', '-p', folder, '--extendedDiagnostics');
  return Number(pattern.exec(output)[1]);
};

const besidePlain = (pattern, count) => ({
  ours: figure(pattern, OURS, everyEvent, count),
  'a plain map': figure(pattern, PLAIN, everyEvent, count),
});

export default {
  'type-checking 500 events (s)': besidePlain(/Check time: +([\d.]+)/, 500),
  'type-checking 1,000 events (s)': besidePlain(/Check time: +([\d.]+)/, 1000),
  'type-checking 1,000 events (KB)': besidePlain(/Memory used: +(\d+)/, 1000),
  'type-checking patterns (instantiations)': {
    '100 events': figure(/Instantiations: +(\d+)/, OURS, patterns, 100),
    '1,000 events': figure(/Instantiations: +(\d+)/, OURS, patterns, 1000),
  },
};
