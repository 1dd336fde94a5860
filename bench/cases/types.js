import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root, run } from '../../scripts/workspace.js';

/** The compiler's check time for a program with `count` events, and a pattern for every ten. */
function checkTime(count) {
  const ids = Array.from({ length: count }, (_, id) => id);
  const name = (id) => `'domain${Math.floor(id / 10)}.event${id}'`;
  const lines = (line, step = 1) =>
    ids
      .filter((id) => id % step === 0)
      .map(line)
      .join('\n');
  const source = `
    import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
    declare module 'nestjs-typed-events' {
      interface AppEvents { ${lines((id) => `${name(id)}: { id: string; field${id}: number };`)} }
    }
    declare const bus: TypedEventBus;
    ${lines(
      (id) => `export async function use${id}() {
      bus.emit(${name(id)}, { id: 'a', field${id}: 1 });
      return (await bus.waitFor(${name(id)}, { match: { id: 'a' } })).field${id};
    }`,
    )}
    export class Handlers {
      ${lines((id) => `@OnEvent(${name(id)}) on${id}(event: { field${id}: number }) {}`)}
      ${lines((id) => `@OnEvent('domain${id / 10}.*') all${id}(event: { id: string }) {}`, 10)}
      @OnEvent('**') everything(event: { id: string }) {}
      @OnEvent('*.event1') anyDomain(event: { field1: number }) {}
    }`;
  const folder = join(root, 'build', 'bench-types');
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'events.ts'), source);
  writeFileSync(
    join(folder, 'tsconfig.json'),
    '{ "extends": "../../tsconfig.json", "include": ["."] }',
  );
  const output = run(root, 'npx', 'tsc', '-p', folder, '--extendedDiagnostics');
  return Number(/Check time: +([\d.]+)s/.exec(output)[1]) * 1000;
}

export default {
  'type-checking (ms)': {
    '100 events': () => checkTime(100),
    '1,000 events': () => checkTime(1000),
  },
};
