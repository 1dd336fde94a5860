import { ALLOW_OOM, KEYS, STREAM } from './common.js';

// The scripts that create a consumer group and record the outcome of its pending entries.

const PRELUDE = `${ALLOW_OOM}${KEYS}
local function holds(lane, consumer, id)
  return #redis.call('XPENDING', events, lane, id, id, 1, consumer) == 1
end
`;

/**
 * Creates a consumer group if it is missing. Arguments: consumer group, start id or '', age in ms.
 * Returns the start id.
 */
export const CREATE_CONSUMER_GROUP = `${PRELUDE}${STREAM}
local lane, start = ARGV[1], ARGV[2]
if start == '' then
  start = idAsOf(ARGV[3])
elseif idAtOrBefore(start) ~= start then
  -- The start id no longer exists, as after Redis has lost the stream. Start from the beginning,
  -- because every entry in the current stream is new.
  start = '0-0'
end
local reply = redis.pcall('XGROUP', 'CREATE', events, lane, start, 'MKSTREAM')
if not reply.err then
  redis.call('HSET', starts, lane, start)
  local after = countAfter(start)
  if after then redis.call('XGROUP', 'SETID', events, lane, start, 'ENTRIESREAD', counts() - after) end
elseif not string.find(reply.err, 'BUSYGROUP') then
  return reply
end
-- Every process start adds a new consumer, so delete empty consumers that have been idle for an
-- hour.
for _, flat in ipairs(redis.call('XINFO', 'CONSUMERS', events, lane)) do
  local consumer = record(flat)
  if consumer.pending == 0 and consumer.idle > 3600000 then
    redis.call('XGROUP', 'DELCONSUMER', events, lane, consumer.name)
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
local lane, consumer, id = ARGV[1], ARGV[2], ARGV[3]
if not holds(lane, consumer, id) then return end
redis.call('XCLAIM', events, lane, consumer, 0, id, 'IDLE', ARGV[4], 'RETRYCOUNT', ARGV[5], 'JUSTID')
if ARGV[6] ~= '' then redis.call('HSET', failed, lane .. id, ARGV[6]) end`;

/**
 * Stores a retry with a long delay outside the stream, so that the stream can still be trimmed.
 * Arguments: consumer group, consumer, id, delay, ...fields.
 */
export const DELAY_RETRY = `${PRELUDE}${STREAM}
local lane, consumer, id = ARGV[1], ARGV[2], ARGV[3]
if not holds(lane, consumer, id) then return end
local key = lane .. '\\n' .. id
redis.call('HSET', delayed, key, cmsgpack.pack({ unpack(ARGV, 5) }))
redis.call('HINCRBY', delayed, lane, 1)
redis.call('ZADD', due, now() + ARGV[4], key)
redis.call('XACK', events, lane, id)`;

/**
 * Adds a dead letter only once, even if several instances try. Arguments: consumer group or '', id,
 * ...fields. Takes one extra key, which deduplicates the dead letters of listeners outside groups.
 */
export const ADD_DEAD_LETTER = `${PRELUDE}
local lane, id = ARGV[1], ARGV[2]
if lane == '' then
  if redis.call('SET', KEYS[#KEYS], 1, 'NX', 'EX', 86400) then
    redis.call('XADD', dead, '*', unpack(ARGV, 3))
  end
elseif #redis.call('XPENDING', events, lane, id, id, 1) == 1 then
  redis.call('XADD', dead, '*', unpack(ARGV, 3))
  redis.call('XACK', events, lane, id)
  redis.call('HDEL', failed, lane .. id)
end`;
