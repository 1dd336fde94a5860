import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

const isOnPath = (program) => !spawnSync(program, ['--version']).error;

const SERVERS = [
  {
    isInstalled: () => isOnPath('redis-server'),
    notice:
      'The Redis tests were SKIPPED: there is no redis-server on the PATH. To run them, install ' +
      'Redis 7.0 or later (apt-get install redis-server, brew install redis) and run npm test again.',
  },
  {
    isInstalled: () => isOnPath('initdb') || existsSync('/usr/lib/postgresql'),
    notice:
      'The PostgreSQL tests were SKIPPED: there is no initdb on the PATH. To run them, install ' +
      'PostgreSQL 14 or later (apt-get install postgresql, brew install postgresql) and run npm test again.',
  },
];

/** Runs after all tests, so that a notice is the last thing printed. */
export default function requireServers() {
  for (const { isInstalled, notice } of SERVERS) {
    if (isInstalled()) continue;
    if (process.env.CI) throw new Error(`${notice} In CI that is a failure.`);
    console.warn(`\n${notice}`);
  }
}
