export type { DeadLetter, DeadLetterQuery } from '../transport/dead-letters.js';
export type { PostgresOutboxOptions } from './connection/options.js';
export { postgresOutbox, type PostgresOutboxTransport } from './postgres-outbox.js';
