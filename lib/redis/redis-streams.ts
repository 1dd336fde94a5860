import type { Transport } from '../core/index.js';
import { OpenSessions } from '../transport/open-sessions.js';
import { createOperations, type TransportOperations } from '../transport/operations.js';
import { Connection } from './connection/connection.js';
import { type RedisStreamsOptions, settingsOf } from './connection/options.js';
import { discard, list, redrive } from './operations/dead-letters.js';
import { retire, status } from './operations/status.js';
import { TransportSession } from './session.js';

/** The Redis Streams transport. Its methods work without a running bus, so a script can call them. */
export interface RedisStreamsTransport extends Transport, TransportOperations {}

/**
 * Creates a transport on Redis Streams, with one stream per bus. Requires ioredis, and Redis 7.0
 * or later.
 *
 * @example
 * TypedEventsModule.forRoot({ transport: redisStreams({ connection: 'redis://localhost' }) });
 */
export function redisStreams(options: RedisStreamsOptions): RedisStreamsTransport {
  const settings = settingsOf(options);
  const sessions = new OpenSessions();

  async function withConnection<Result>(
    bus: string,
    method: string,
    action: (connection: Connection) => Promise<Result>,
  ): Promise<Result> {
    const connection = new Connection(settings, bus);
    try {
      await connection.open();
      return await action(connection).catch((error: unknown) => {
        throw connection.failure(`${method} failed on`, error);
      });
    } finally {
      await connection.close();
    }
  }

  return {
    open: (inbox) => sessions.add((onClose) => new TransportSession(settings, inbox, onClose)),
    ...createOperations({
      idPattern: /^\d+-\d+$/,
      sessions,
      withConnection,
      list,
      redrive,
      discard,
      status,
      retire,
    }),
  };
}
