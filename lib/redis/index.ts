export type { DeadLetter, DeadLetterQuery } from './dead-letters.js';
export type { RedisStreamsOptions } from './options.js';
export { redisStreams, type RedisStreamsTransport } from './redis-streams.js';
