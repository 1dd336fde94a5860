// A real PgBouncer on loopback. This file does not depend on a test framework.
import { spawnSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from './free-port.js';
import { startServer, unprivilegedFolder } from './postgres-server.js';

// Debian installs the program in a folder that is only on root's PATH.
const program = ['pgbouncer', '/usr/sbin/pgbouncer'].find(
  (path) => !spawnSync(path, ['--version']).error,
);

export const hasPgBouncer = program !== undefined;

/** Starts PgBouncer in transaction mode, in front of the database at `databaseUrl`. */
export async function startPgBouncer(databaseUrl: string) {
  if (!hasPgBouncer) throw new Error('PgBouncer is missing. Run: apt-get install pgbouncer');
  const url = new URL(databaseUrl);
  const options = unprivilegedFolder();
  const port = await freePort();
  const file = join(options.cwd, 'pgbouncer.ini');
  const lines = [
    '[databases]',
    `* = host=${url.hostname} port=${url.port} user=${url.username}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    // Few server connections, used in turn, so that a client cannot rely on any session state.
    'default_pool_size = 4',
    'server_round_robin = 1',
    // By default, PgBouncer refuses clients for 15 s after it has failed to reach the server.
    'server_login_retry = 0',
  ];
  writeFileSync(file, `${lines.join('\n')}\n`);
  const server = await startServer(program, [file], 'process up', options);
  url.port = String(port);
  return {
    url: url.href,
    async stop() {
      await server.stop('SIGQUIT');
      rmSync(options.cwd, { recursive: true });
    },
  };
}
