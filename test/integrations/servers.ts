// Real servers on loopback, each for the length of one test file.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { waitForEvent } from 'nestjs-typed-events';
import { freePort } from '../support/free-port.js';

async function start(command: string, args: string[], ready: string, options = {}) {
  const server = spawn(command, args, options);
  process.on('exit', () => server.kill('SIGKILL'));
  const filter = (text) => String(text).includes(ready);
  await Promise.race(
    [server.stdout, server.stderr].map((output) => waitForEvent(output, 'data', { filter })),
  );
  for (const output of [server.stdout, server.stderr]) output.resume();
  // On this signal PostgreSQL lets its clients finish: a pool that has ended is still disconnecting.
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

export async function startPostgres() {
  // Debian keeps the server's programs off the PATH, and PostgreSQL refuses to run as root.
  const debian = '/usr/lib/postgresql';
  const bin = existsSync(debian) ? join(debian, readdirSync(debian).at(-1), 'bin') : '';
  const folder = mkdtempSync(join(tmpdir(), 'typed-events-postgres-'));
  const id = (flag) => Number(execFileSync('id', [flag, 'postgres']));
  const user = process.getuid() === 0 ? { uid: id('-u'), gid: id('-g') } : undefined;
  if (user) chownSync(folder, user.uid, user.gid);
  const options = { ...user, cwd: folder };
  execFileSync(
    join(bin, 'initdb'),
    ['-D', folder, '-U', 'test', '-A', 'trust', '--no-sync', '--no-locale'],
    options,
  );
  const port = String(await freePort());
  const flags = ['-D', folder, '-p', port, '-h', '127.0.0.1', '-k', folder, '-F'];
  const { stop } = await start(join(bin, 'postgres'), flags, 'ready to accept', options);
  return {
    url: `postgresql://test@127.0.0.1:${port}/postgres`,
    stop: () => stop().then(() => rmSync(folder, { recursive: true })),
  };
}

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
