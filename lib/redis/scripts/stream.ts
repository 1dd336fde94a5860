import { ALLOW_OOM, IDS, KEYS, CONSUMER_GROUPS, SCAN_LIMITS, STREAM, TRIM } from './common.js';

// The scripts that write, follow and trim the stream.

/**
 * Appends a batch of events, which costs the client far less than one command per event. Arguments,
 * for each event: name, args, and extra fields as JSON or ''. Returns the number of old entries
 * trimmed to free memory, and the new ids.
 */
export const ADD_EVENTS = `${KEYS}${IDS}${CONSUMER_GROUPS}${TRIM}
local function add(i)
  local more = ARGV[i + 2] == '' and {} or cjson.decode(ARGV[i + 2])
  return redis.pcall('XADD', events, '*', 'v', '1', 'name', ARGV[i], 'args', ARGV[i + 1], unpack(more))
end
local ids, givenUp = {}, 0
for i = 1, #ARGV, 3 do
  local id = add(i)
  -- If Redis is out of memory, trim up to half of the stream and try again. Redis checks memory
  -- only until a script's first write, so the rest of the batch is accepted after the trim.
  if i == 1 and id.err and string.find(id.err, 'OOM') then
    givenUp = trim(math.floor(redis.call('XLEN', events) / 2))
    if givenUp >= #ARGV / 3 then id = add(i) end
  end
  if id.err then return id end
  ids[#ids + 1] = id
end
return { givenUp, table.concat(ids, ' ') }`;

/**
 * Checks whether a write survived a failover. Arguments: id, name, args. Returns 1 if the entry is
 * stored, or was stored and then trimmed.
 */
export const HAS_ENTRY = `${KEYS}${IDS}${STREAM}
local entry = redis.call('XRANGE', events, ARGV[1], ARGV[1])[1]
if entry then return (entry[2][4] == ARGV[2] and entry[2][6] == ARGV[3]) and 1 or 0 end
local added, length, first = counts()
return (added > length and first ~= '' and isAfter(first, ARGV[1])) and 1 or 0`;

/**
 * Finds where a reader starts. Arguments: id or '', age in ms. Returns the id to read after, and
 * the number of entries added up to that id, or -1 if unknown.
 */
export const POSITION = `${KEYS}${STREAM}
if not redis.REDIS_VERSION_NUM then return redis.error_reply('Redis 7.0 or later is needed') end
local id = ARGV[1] == '' and idAsOf(ARGV[2]) or idAtOrBefore(ARGV[1])
local added, length = counts()
local after = id == '0-0' and length or countAfter(id)
return { id, after and added - after or -1 }`;

/**
 * Reads the next page for the broadcast reader. Arguments: cursor, maximum entries, page size,
 * ...event names to skip. Returns the state of the stream, and the entries with their offsets from
 * the cursor.
 */
export const READ_PAGE = `${KEYS}${STREAM}${SCAN_LIMITS}
local cursor, room, pageSize = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local unwanted = {}
for i = 4, #ARGV do unwanted[ARGV[i]] = 0 end
local added, length, first = counts()
local before = idAtOrBefore(cursor)
local entries, skipped, passed, bytes, atEnd = {}, {}, 0, 0, false
while not atEnd and #entries < room and passed < MAX_ENTRIES and bytes < MAX_BYTES do
  local count = math.min(pageSize, room - #entries)
  local page = redis.call('XRANGE', events, '(' .. cursor, '+', 'COUNT', count)
  atEnd = #page < count
  for _, entry in ipairs(page) do
    if bytes >= MAX_BYTES then atEnd = false break end
    local name, recipient, size = describe(entry[2])
    cursor, passed, bytes = entry[1], passed + 1, bytes + size
    if recipient or not unwanted[name] then
      entry[3] = passed
      entries[#entries + 1] = entry
    elseif unwanted[name] == 0 then
      unwanted[name] = 1
      skipped[#skipped + 1] = name
    end
  end
end
return { added, length, first, before, cursor, passed, atEnd and 1 or 0, skipped, entries }`;

/**
 * Moves a batch of due retries back to the stream, then trims the stream. Argument: maxLength.
 * Returns the stream's length, the consumer group that blocks further trimming, and whether to call
 * again at once.
 */
export const REQUEUE_AND_TRIM = `${ALLOW_OOM}${KEYS}${IDS}${CONSUMER_GROUPS}${STREAM}${SCAN_LIMITS}${TRIM}
local MAX_RETRIES, bytes = 500, 0
local keys = redis.call('ZRANGEBYSCORE', due, '-inf', now(), 'LIMIT', 0, MAX_RETRIES)
for _, key in ipairs(keys) do
  if bytes >= MAX_BYTES then break end
  local packed, consumerGroup = redis.call('HGET', delayed, key), string.match(key, '^[^\\n]*')
  if packed then
    bytes = bytes + #packed
    redis.call('XADD', events, '*', unpack(cmsgpack.unpack(packed)))
  end
  redis.call('ZREM', due, key)
  redis.call('HDEL', delayed, key)
  if redis.call('HINCRBY', delayed, consumerGroup, -1) <= 0 then
    redis.call('HDEL', delayed, consumerGroup)
  end
end
if #keys == MAX_RETRIES or bytes >= MAX_BYTES then return { 0, '', 1 } end
local _, holder = trim(tonumber(ARGV[1]))
return { holder and redis.call('XLEN', events) or 0, holder or '', 0 }`;
