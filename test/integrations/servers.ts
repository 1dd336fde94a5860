// Real servers on loopback, each for the length of one test file.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { waitForEvent } from 'nestjs-typed-events';
import { freePort } from '../support/free-port.js';

async function start(command: string, args: string[], ready: string) {
  const server = spawn(command, args);
  process.on('exit', () => server.kill('SIGKILL'));
  const filter = (text) => String(text).includes(ready);
  await Promise.race(
    [server.stdout, server.stderr].map((output) => waitForEvent(output, 'data', { filter })),
  );
  for (const output of [server.stdout, server.stderr]) output.resume();
  const stop = async () => void (server.kill('SIGTERM') && (await once(server, 'exit')));
  return { stop, signal: (name) => server.kill(name) };
}

export async function startRedis() {
  const port = String(await freePort());
  const server = await start(
    'redis-server',
    ['--port', port, '--bind', '127.0.0.1', '--save', ''],
    'Ready to accept',
  );
  return { url: `redis://127.0.0.1:${port}`, ...server };
}

export { startPostgres } from '../support/postgres-server.js';

export async function startMariaDb() {
  const folder = mkdtempSync(join(tmpdir(), 'typed-events-mariadb-'));
  const common = ['--no-defaults', `--datadir=${folder}`, `--user=${userInfo().username}`];
  execFileSync('mariadb-install-db', [...common, '--skip-name-resolve'], { stdio: 'ignore' });
  const port = String(await freePort());
  const place = [`--port=${port}`, '--bind-address=127.0.0.1', `--socket=${folder}/socket`];
  const command = existsSync('/usr/sbin/mariadbd') ? '/usr/sbin/mariadbd' : 'mariadbd';
  const flags = [...common, ...place, '--skip-grant-tables'];
  const { stop } = await start(command, flags, 'ready for connections');
  return {
    url: `mysql://root@127.0.0.1:${port}/test`,
    stop: () => stop().then(() => rmSync(folder, { recursive: true })),
  };
}
