import type { RunnerContext } from '../../transport/group-runner.js';
import type { Database } from './database.js';
import type { HealthMonitor } from './health-monitor.js';
import type { Settings } from './options.js';

/** The parts of a `PostgresSession` that its readers and writers share. */
export interface SessionContext extends RunnerContext {
  readonly settings: Settings;
  readonly database: Database;
  readonly health: HealthMonitor;
  /** The id of this instance, which also marks the jobs that it has leased. */
  readonly instance: string;
  /** The channel for the notifications of this schema and bus. */
  readonly channel: string;
  /** Whether the schema is ready and this instance is registered. */
  readonly isOpen: boolean;
}
