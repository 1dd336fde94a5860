import { ALLOW_OOM, KEYS, CONSUMER_GROUPS, STREAM } from './common.js';

// The scripts behind the transport's `redrive()`, `status()` and `retire()` methods.

/**
 * Moves a dead letter back to the stream. Arguments: consumer group or '', id, ...fields. Returns 1
 * if the dead letter was moved.
 */
export const REDRIVE = `${ALLOW_OOM}${KEYS}${CONSUMER_GROUPS}
local exists = ARGV[1] == ''
for _, consumerGroup in ipairs(allConsumerGroups()) do exists = exists or consumerGroup[NAME] == ARGV[1] end
if not exists or #redis.call('XRANGE', dead, ARGV[2], ARGV[2]) == 0 then return 0 end
redis.call('XADD', events, '*', unpack(ARGV, 3))
return redis.call('XDEL', dead, ARGV[2])`;

/**
 * Returns the lengths of the event and dead-letter streams, and each consumer group's name, lag,
 * pending count and oldest entry's age.
 */
export const STATUS = `${ALLOW_OOM}${KEYS}${CONSUMER_GROUPS}${STREAM}
local length, time, consumerGroups, counted = redis.call('XLEN', events), now(), {}, {}
for i, consumerGroup in ipairs(allConsumerGroups()) do
  -- Count the unread entries instead of trusting the lag from XINFO. After a restart, Redis 7.0
  -- overstates the lag until a consumer has reached the end of the stream again.
  local cursor = consumerGroup[CURSOR]
  counted[cursor] = counted[cursor] or countAfter(cursor, consumerGroup[LAG] and 16) or false
  local behind = counted[cursor] or consumerGroup[LAG] or length
  local oldest = consumerGroup[PENDING] > 0 and redis.call('XPENDING', events, consumerGroup[NAME])[2]
  if not oldest and behind > 0 then
    local entry = redis.call('XRANGE', events, '(' .. consumerGroup[CURSOR], '+', 'COUNT', 1)[1]
    oldest = entry and entry[1]
  end
  local pending = consumerGroup[PENDING] + (redis.call('HGET', delayed, consumerGroup[NAME]) or 0)
  consumerGroups[i] = { consumerGroup[NAME], behind, pending, oldest and math.max(0, time - string.match(oldest, '%d+')) or 0 }
end
return { length, redis.call('XLEN', dead), consumerGroups }`;

/** Removes consumer groups and all data stored about them. Arguments: the groups' names. */
export const RETIRE = `${ALLOW_OOM}${KEYS}
for _, consumerGroup in ipairs(ARGV) do
  redis.call('XGROUP', 'DESTROY', events, consumerGroup)
  redis.call('HDEL', starts, consumerGroup)
  -- Delete the retry records whose keys start with this consumer group's name. Matching by prefix
  -- is safe: each name is a complete JSON array, so no name is a prefix of another.
  for _, hash in ipairs({ failed, delayed }) do
    for _, key in ipairs(redis.call('HKEYS', hash)) do
      if string.sub(key, 1, #consumerGroup) == consumerGroup then
        redis.call('HDEL', hash, key)
        redis.call('ZREM', due, key)
      end
    end
  end
end`;
