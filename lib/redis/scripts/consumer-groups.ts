import { ALLOW_OOM, KEYS, STREAM } from './common.js';

// The scripts that create a consumer group and record the outcome of its pending entries.

const PRELUDE = `${ALLOW_OOM}${KEYS}
local function holds(consumerGroup, consumer, id)
  return #redis.call('XPENDING', events, consumerGroup, id, id, 1, consumer) == 1
end
`;

/**
 * Creates a consumer group if it is missing. Arguments: consumer group, start id or '', age in ms.
 * Returns the start id.
 */
export const CREATE_CONSUMER_GROUP = `${PRELUDE}${STREAM}
local consumerGroup, start = ARGV[1], ARGV[2]
if start == '' then
  start = idAsOf(ARGV[3])
elseif idAtOrBefore(start) ~= start then
  -- The start id no longer exists, as after Redis has lost the stream. Start from the beginning,
  -- because every entry in the current stream is new.
  start = '0-0'
end
local reply = redis.pcall('XGROUP', 'CREATE', events, consumerGroup, start, 'MKSTREAM')
if not reply.err then
  redis.call('HSET', starts, consumerGroup, start)
  local after = countAfter(start)
  if after then
    redis.call('XGROUP', 'SETID', events, consumerGroup, start, 'ENTRIESREAD', counts() - after)
  end
elseif not string.find(reply.err, 'BUSYGROUP') then
  return reply
end
-- Every process start adds a new consumer, so delete empty consumers that have been idle for an
-- hour.
for _, flat in ipairs(redis.call('XINFO', 'CONSUMERS', events, consumerGroup)) do
  local consumer = record(flat)
  if consumer.pending == 0 and consumer.idle > 3600000 then
    redis.call('XGROUP', 'DELCONSUMER', events, consumerGroup, consumer.name)
  end
end
return start`;

/**
 * The heartbeat: resets the idle time of pending entries without counting an attempt. Arguments:
 * consumer group, consumer, ...ids.
 */
export const RENEW_LEASES = `${PRELUDE}
for i = 3, #ARGV do
  if holds(ARGV[1], ARGV[2], ARGV[i]) then
    redis.call('XCLAIM', events, ARGV[1], ARGV[2], 0, ARGV[i], 'JUSTID')
  end
end`;

/**
 * Schedules a retry by raising a pending entry's idle time, so that the entry reaches
 * `takeoverAfter` and is reclaimed just when the retry is due. Arguments: consumer group, consumer,
 * id, idle time, attempts, handler.
 */
export const RELEASE_FOR_RETRY = `${PRELUDE}
local consumerGroup, consumer, id = ARGV[1], ARGV[2], ARGV[3]
if not holds(consumerGroup, consumer, id) then return end
redis.call('XCLAIM', events, consumerGroup, consumer, 0, id, 'IDLE', ARGV[4], 'RETRYCOUNT', ARGV[5], 'JUSTID')
if ARGV[6] ~= '' then redis.call('HSET', failed, consumerGroup .. id, ARGV[6]) end`;

/**
 * Stores a retry with a long delay outside the stream, so that the stream can still be trimmed.
 * Arguments: consumer group, consumer, id, delay, ...fields.
 */
export const DELAY_RETRY = `${PRELUDE}${STREAM}
local consumerGroup, consumer, id = ARGV[1], ARGV[2], ARGV[3]
if not holds(consumerGroup, consumer, id) then return end
local key = consumerGroup .. '\\n' .. id
redis.call('HSET', delayed, key, cmsgpack.pack({ unpack(ARGV, 5) }))
redis.call('HINCRBY', delayed, consumerGroup, 1)
redis.call('ZADD', due, now() + ARGV[4], key)
redis.call('XACK', events, consumerGroup, id)`;

/**
 * Adds a dead letter only once, even if several instances try. Arguments: consumer group or '', id,
 * ...fields. Takes one extra key, which deduplicates the dead letters of listeners outside groups.
 */
export const ADD_DEAD_LETTER = `${PRELUDE}
local consumerGroup, id = ARGV[1], ARGV[2]
if consumerGroup == '' then
  if redis.call('SET', KEYS[#KEYS], 1, 'NX', 'EX', 86400) then
    redis.call('XADD', dead, '*', unpack(ARGV, 3))
  end
elseif #redis.call('XPENDING', events, consumerGroup, id, id, 1) == 1 then
  redis.call('XADD', dead, '*', unpack(ARGV, 3))
  redis.call('XACK', events, consumerGroup, id)
  redis.call('HDEL', failed, consumerGroup .. id)
end`;
