// A real PostgreSQL server on loopback. This file does not depend on a test framework.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from './free-port.js';

/** Finds a program on the PATH, or else in the folder where Debian keeps the server's programs. */
function programOf(name: string) {
  const debian = '/usr/lib/postgresql';
  const isOnPath = !spawnSync('initdb', ['--version']).error;
  return isOnPath || !existsSync(debian)
    ? name
    : join(debian, readdirSync(debian).at(-1), 'bin', name);
}

export const hasPostgres = !spawnSync(programOf('initdb'), ['--version']).error;

/** Makes a temporary folder, and returns spawn options for it. PostgreSQL refuses to run as root. */
export function unprivilegedFolder() {
  const cwd = mkdtempSync(join(tmpdir(), 'typed-events-postgres-'));
  if (process.getuid() !== 0) return { cwd };
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'postgres'])));
  chownSync(cwd, uid, gid);
  return { cwd, uid, gid };
}

/** Starts a server program, and resolves once its log has the text `ready`. */
export async function startServer(command: string, args: string[], ready: string, options = {}) {
  const server = spawn(command, args, { ...options, stdio: ['ignore', 'ignore', 'pipe'] });
  const kill = () => server.kill('SIGQUIT');
  process.on('exit', kill);
  const exited = once(server, 'exit').then(() => void process.off('exit', kill));
  await new Promise<void>((resolve, reject) => {
    let log = '';
    server.stderr.on('data', function onData(text) {
      log += text;
      if (!log.includes(ready)) return;
      server.stderr.off('data', onData).resume();
      resolve();
    });
    exited.then(() => reject(new Error(`${command} exited:\n${log}`)), reject);
  });
  return { stop: (signal: NodeJS.Signals) => (server.kill(signal), exited) };
}

/** @param settings Server settings, such as `{ fsync: 'on' }`. By default fsync is off. */
export async function startPostgres(settings: Record<string, string> = {}) {
  const options = unprivilegedFolder();
  const folder = options.cwd;
  const initFlags = [
    '-D',
    folder,
    '-U',
    'test',
    '-A',
    'trust',
    '-E',
    'UTF8',
    '--no-sync',
    '--no-locale',
  ];
  execFileSync(programOf('initdb'), initFlags, options);
  const port = await freePort();
  const flags = ['-D', folder, '-p', String(port), '-h', '127.0.0.1', '-k', folder];
  for (const [name, value] of Object.entries({ fsync: 'off', ...settings }))
    flags.push('-c', `${name}=${value}`);
  const start = () => startServer(programOf('postgres'), flags, 'ready to accept', options);
  let server = await start();
  return {
    port,
    folder,
    url: `postgresql://test@127.0.0.1:${port}/postgres`,
    /** Ends the server at once, without a checkpoint, as a crash does. The data stays. */
    crash: () => server.stop('SIGQUIT'),
    /** Starts the server again after `crash()`. */
    restart: async () => void (server = await start()),
    /** Ends the server and deletes its data. On SIGTERM it waits for its clients to disconnect. */
    async stop(signal: NodeJS.Signals = 'SIGTERM') {
      await server.stop(signal);
      rmSync(folder, { recursive: true });
    },
  };
}
