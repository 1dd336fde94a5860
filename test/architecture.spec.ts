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

it('refuses a circle of type imports, and a way into core past its entries', () => {
  expect(
    lint({
      'lib/core/memory.ts': `export type { Parts } from './parts.js';`,
      'lib/nest/tokens.ts': `export type { Parts } from '../core/parts.js';`,
      'lib/redis/format.ts': `export { quote } from '../core/shared.js';`,
    }),
  ).toEqual(['local/no-import-circle', 'no-restricted-imports', '']);
});
