// npm run bench:compare [-- pattern]: this build's time, divided by the last release's, or by that
// of the contender that AGAINST names.
//
// A shared machine has slow spells, which hide a difference of a tenth between processes that take
// turns. So here the two run at once on one core, where a spell slows both. That suits only the cases
// that take the median of short batches, few of which the other process interrupts.
import { execFile, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { root } from '../scripts/workspace.js';
import { median } from './measure.js';
import { benchOfLastRelease, oursAmong } from './release.js';

const ROUNDS = Number(process.env.ROUNDS ?? 9);
const { AGAINST } = process.env;
const SHORT_BATCHES = /\(ns\)$/;
const wanted = new RegExp(process.argv[2] ?? '');

if (spawnSync('taskset', ['-c', '0', 'true']).status !== 0) {
  console.error('This needs Linux, with "taskset" and core 0. Elsewhere, use "npm run bench".');
  process.exit(2);
}

async function measure(folder, ...args) {
  const command = [process.execPath, '--expose-gc', join(folder, 'bench/run.js'), ...args];
  const { stdout } = await promisify(execFile)('taskset', ['-c', '0', ...command], { cwd: root });
  return parseFloat(stdout);
}

const otherFolder = AGAINST ? root : benchOfLastRelease();
for (const file of ['emit', 'nest', 'waits', 'flow']) {
  for (const [title, contenders] of Object.entries((await import(`./cases/${file}.js`)).default)) {
    if (!SHORT_BATCHES.test(title) || !wanted.test(title)) continue;
    if (AGAINST && !Object.hasOwn(contenders, AGAINST)) {
      console.log(`${title} has no "${AGAINST}", only: ${Object.keys(contenders).join('; ')}`);
      continue;
    }
    for (const name of oursAmong(contenders)) {
      const pairs = [];
      while (pairs.length < ROUNDS) {
        const ours = measure(root, file, title, name);
        pairs.push(await Promise.all([ours, measure(otherFolder, file, title, AGAINST || name)]));
      }
      const ratios = pairs.map(([ours, other]) => ours / other);
      const times = [0, 1].map((side) => median(pairs.map((pair) => pair[side])).toFixed(0));
      const range = `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`;
      console.log(
        `${`${title}, ${name}`.padEnd(64)}${median(ratios).toFixed(2)}   (${range})   ${times.join(' and ')} ns`,
      );
    }
  }
}
