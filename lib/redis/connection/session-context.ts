import type { RunnerContext } from '../../transport/group-runner.js';
import type { Connection } from './connection.js';
import type { Settings } from './options.js';

/** The parts of a `TransportSession` that the readers, the writer and the trimmer of a bus share. */
export interface SessionContext extends RunnerContext {
  readonly settings: Settings;
  /** The connection for all non-blocking commands. */
  readonly commands: Connection;
  /** This instance's name in each consumer group. */
  readonly consumer: string;
  /**
   * Reports a failed command, unless the error repeats the last report or is caused by an outage.
   */
  reportFailure(error: unknown, connection?: Connection): void;
  /** Reports a failed read, and fails the health check until a read on that connection succeeds. */
  readFailed(error: unknown, connection: Connection): void;
  readSucceeded(connection: Connection): void;
  /**
   * Tracks a command that nobody awaits. Closing waits for the command, and a failure goes to
   * `reportFailure`.
   */
  runInBackground(work: Promise<unknown>): void;
}
