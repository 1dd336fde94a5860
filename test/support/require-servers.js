import { spawnSync } from 'node:child_process';

/** Runs after all tests, so that the notice is the last thing printed. */
export default function requireRedis() {
  if (!spawnSync('redis-server', ['--version']).error) return;
  const notice =
    'The Redis tests were SKIPPED: there is no redis-server on the PATH. To run them, install ' +
    'Redis 7.0 or later (apt-get install redis-server, brew install redis) and run npm test again.';
  if (process.env.CI) throw new Error(`${notice} In CI that is a failure.`);
  console.warn(`\n${notice}`);
}
