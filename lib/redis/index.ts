export type { DeadLetter, DeadLetterQuery } from '../transport/dead-letters.js';
export type { RedisStreamsOptions } from './connection/options.js';
export { redisStreams, type RedisStreamsTransport } from './redis-streams.js';
