// npm run bench [-- pattern]: runs each contender of each matching case in processes of its own.
import { spawnSync } from 'node:child_process';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { root, run } from '../scripts/workspace.js';
import { median } from './measure.js';

const ROUNDS = Number(process.env.ROUNDS ?? 5);
const [first = '', title, contender] = process.argv.slice(2);
const casesOf = async (file) => (await import(`./cases/${file}.js`)).default;

if (contender !== undefined) {
  console.log(await (await casesOf(first))[title][contender]());
  process.exit(0);
}

const files = ['emit', 'nest', 'waits', 'types'];
if (spawnSync('redis-server', ['--version']).error)
  console.log('No redis-server: its cases are skipped.');
else files.push('redis');

console.log(
  `Node ${process.version}, ${cpus().length} × ${cpus()[0].model}, median of ${ROUNDS} processes`,
);
const format = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 });
for (const file of files) {
  for (const [title, contenders] of Object.entries(await casesOf(file))) {
    if (!new RegExp(first).test(title)) continue;
    const results = Object.keys(contenders).map((name) => ({ name, values: [] }));
    // Round by round, so that a slow spell of the machine falls on all contenders alike.
    for (let round = 0; round < ROUNDS; round++) {
      for (const { name, values } of results) {
        const args = ['--expose-gc', fileURLToPath(import.meta.url), file, title, name];
        values.push(Number(run(root, process.execPath, ...args)));
      }
    }
    console.log(`\n${title}`);
    for (const { name, values } of results) {
      const range = `${format(Math.min(...values))} to ${format(Math.max(...values))}`;
      console.log(`  ${name.padEnd(28)}${format(median(values)).padStart(10)}   (${range})`);
    }
  }
}
