import { spawnSync } from 'node:child_process';
import { expect, it } from '@jest/globals';

/** What ESLint says of these files if they had this text. */
function lint(files: Record<string, string>) {
  const program = `
    const eslint = new (await import('eslint')).ESLint();
    for (const [filePath, text] of Object.entries(${JSON.stringify(files)})) {
      const [{ messages }] = await eslint.lintText(text, { filePath });
      console.log(messages.map(({ ruleId }) => ruleId).join());
    }`;
  const { stdout } = spawnSync(process.execPath, ['--input-type=module', '-e', program]);
  return String(stdout).split('\n').slice(0, -1);
}

it('ESLint refuses a circular import, an import from a higher layer, and an import that bypasses the entry points of lib/core', () => {
  const [circle, upward, pastEntries, allowed] = lint({
    'lib/core/queues/flow-controlled-call.ts': `export type { Backlog } from './backlog.js';`,
    'lib/core/listeners/subscription.ts': `export { runAround } from '../delivery/around.js';`,
    'lib/nest/common/tokens.ts': `export { noop } from '../../core/support/values.js';`,
    'lib/redis/format/format.ts': `export { quote } from '../../core/shared.js';`,
  });
  expect({ circle, upward, pastEntries, allowed }).toEqual({
    circle: 'local/no-import-circle',
    upward: 'local/layer-order',
    pastEntries: 'no-restricted-imports',
    allowed: '',
  });
});
