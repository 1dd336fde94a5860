export type { DeadLetter, DeadLetterQuery } from './operations/dead-letters.js';
export type { RedisStreamsOptions } from './connection/options.js';
export { redisStreams, type RedisStreamsTransport } from './redis-streams.js';
