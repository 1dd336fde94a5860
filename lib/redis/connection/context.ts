import type { BusInbox } from '../../core/internal.js';
import type { Connection } from './connection.js';
import type { Settings } from './options.js';

/** What the readers of one bus share. */
export interface Context {
  readonly inbox: BusInbox;
  readonly settings: Settings;
  /** For every command that does not block. */
  readonly commands: Connection;
  /** This instance's name in each consumer group. */
  readonly consumer: string;
  /** Reports a failed command, unless it only repeats the last report or follows from an outage. */
  trouble(error: unknown, connection?: Connection): void;
  /** `trouble` of a reader, which also fails the health check until that reads again. */
  readFailed(error: unknown, connection: Connection): void;
  readSucceeded(connection: Connection): void;
  warn(message: string): void;
  /** Lets a command run in the background. Closing waits for it, and a failure is `trouble`. */
  background(work: Promise<unknown>): void;
}
