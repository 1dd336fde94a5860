import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';

// Below the ports that the system hands out, so that no outgoing connection takes one before its
// server has started. Each worker has a range of its own, and goes through it in order.
const SIZE = 500;
const FIRST = 20_000 + (Number(process.env.JEST_WORKER_ID ?? 0) % 24) * SIZE;
let next = randomInt(SIZE);

export async function freePort(): Promise<number> {
  for (let tries = 0; tries < SIZE; tries++) {
    const port = FIRST + (next++ % SIZE);
    const server = createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EADDRINUSE') continue;
      throw error;
    }
    await once(server.close(), 'close');
    return port;
  }
  throw new Error(`No port is free from ${FIRST} to ${FIRST + SIZE - 1}.`);
}
