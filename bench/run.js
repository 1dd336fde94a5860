// npm run bench [-- pattern]: runs each contender of each matching case in processes of its own.
import { spawnSync } from 'node:child_process';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { attempt, root } from '../scripts/workspace.js';
import { median } from './measure.js';
import { benchOfLastRelease, oursAmong } from './release.js';

const ROUNDS = Number(process.env.ROUNDS ?? 5);
const ONLY = new RegExp(process.env.ONLY ?? '');
const [first = '', title, contender] = process.argv.slice(2);
const casesOf = async (file) => (await import(`./cases/${file}.js`)).default;

if (contender !== undefined) {
  console.log(await (await casesOf(first))[title][contender]());
  process.exit(0);
}

const files = ['import', 'emit', 'nest', 'waits', 'flow', 'types', 'postgres'];
if (spawnSync('redis-server', ['--version']).error)
  console.log('No redis-server: its cases are skipped.');
else files.push('redis');

console.log(
  `Node ${process.version}, ${cpus().length} × ${cpus()[0].model}, median of ${ROUNDS} processes`,
);
const release = benchOfLastRelease();

/** Each contender that runs this library has a twin that runs its last release. */
function entrantsOf(contenders) {
  return Object.keys(contenders).flatMap((name) => {
    const entrant = { name, label: name, folder: root, values: [] };
    const twin = { name, label: '  in the last release', folder: release, values: [] };
    return oursAmong(contenders).includes(name) ? [entrant, twin] : [entrant];
  });
}

const reasonIn = (output) => output.match(/^\w*Error\b.*/m)?.[0] ?? 'no figure';
const format = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 });
for (const file of files) {
  for (const [title, contenders] of Object.entries(await casesOf(file))) {
    if (!new RegExp(first).test(title)) continue;
    const results = entrantsOf(contenders).filter(({ label }) => ONLY.test(label));
    // Round by round, so that a slow spell of the machine falls on all contenders alike.
    for (let round = 0; round < ROUNDS; round++) {
      for (const entrant of results.filter(({ failure }) => !failure)) {
        const { name, folder, values } = entrant;
        const args = ['--expose-gc', join(folder, 'bench/run.js'), file, title, name];
        // The figure comes first. A warning of the library may follow it.
        const { status, output } = attempt(root, process.execPath, ...args);
        const value = status === 0 ? parseFloat(output) : NaN;
        if (!Number.isNaN(value)) values.push(value);
        // A case may use what the release does not have yet. Then it fails from the first round.
        else if (folder === release && round === 0) entrant.failure = reasonIn(output);
        else throw new Error(`"${title}" gave no figure:\n${output}`);
      }
    }
    console.log(`\n${title}`);
    for (const { label, values, failure } of results) {
      if (failure) {
        console.log(`  ${label.padEnd(32)}   skipped   (${failure})`);
        continue;
      }
      const range = `${format(Math.min(...values))} to ${format(Math.max(...values))}`;
      console.log(`  ${label.padEnd(32)}${format(median(values)).padStart(10)}   (${range})`);
    }
  }
}
