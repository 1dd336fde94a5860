// Lua fragments that the scripts share. Every script takes the keys of one bus, in the order below.

export const KEYS = `
local events, dead, starts, failed, due, delayed = unpack(KEYS)
`;

/**
 * The shebang line that lets a script run even when Redis is out of memory, for scripts that help
 * to free memory. A replica rejects a script with this line, which tells the transport that its
 * primary has been demoted.
 */
export const ALLOW_OOM = '#!lua flags=allow-oom';

export const IDS = `
local function isAfter(a, b)
  if a == b then return false end
  local aTime, aCount = string.match(a, '(%d+)-(%d+)')
  local bTime, bCount = string.match(b, '(%d+)-(%d+)')
  if aTime ~= bTime then return tonumber(aTime) > tonumber(bTime) end
  return tonumber(aCount) > tonumber(bCount)
end
`;

export const CONSUMER_GROUPS = `
-- Field indexes in an XINFO GROUPS row. Indexing is fast even with hundreds of consumer groups.
local NAME, PENDING, CURSOR, READ, LAG = 2, 6, 8, 10, 12
local function allConsumerGroups()
  local consumerGroups = redis.pcall('XINFO', 'GROUPS', events)
  if consumerGroups.err and not string.find(consumerGroups.err, 'no such key') then error(consumerGroups) end
  return consumerGroups
end
`;

export const STREAM = `
local function record(flat)
  local fields = {}
  for i = 1, #flat, 2 do fields[flat[i]] = flat[i + 1] end
  return fields
end

local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Returns the number of entries ever added, the current length, and the first entry's id.
local function counts()
  if redis.call('EXISTS', events) == 0 then return 0, 0, '' end
  local info = record(redis.call('XINFO', 'STREAM', events))
  return info['entries-added'], info['length'], info['first-entry'] and info['first-entry'][1] or ''
end

local function idAtOrBefore(id)
  local entry = redis.call('XREVRANGE', events, id, '-', 'COUNT', 1)[1]
  return entry and entry[1] or '0-0'
end

-- Returns the id of the newest entry that is at least "age" ms old. If the last id's timestamp is
-- ahead of the server's clock, ages cannot be computed, so the last id is returned.
local function idAsOf(age)
  local last, time = idAtOrBefore('+'), now()
  if tonumber(string.match(last, '%d+')) > time then return last end
  return idAtOrBefore(string.format('%d', math.max(0, time - age)))
end

-- Counts the entries after an id. Returns nil if there are too many to count quickly.
local function countAfter(id, most)
  for count = 0, most or 10000, 16 do
    local page = redis.call('XRANGE', events, '(' .. id, '+', 'COUNT', 16)
    if #page < 16 then return count + #page end
    id = page[16][1]
  end
end

-- Returns an entry's event name, the one consumer group that the entry is addressed to (nil if the
-- entry is for everyone), and the size of its arguments in bytes.
local function describe(fields)
  if #fields == 6 and fields[3] == 'name' and fields[5] == 'args' then return fields[4], nil, #fields[6] end
  local named = record(fields)
  return named.name, named['for'], #(named.args or '')
end
`;

/**
 * One script run scans at most about this many entries or bytes, which keeps the run under 10 ms.
 */
export const SCAN_LIMITS = `
local MAX_ENTRIES, MAX_BYTES = 2048, 4 * 1024 * 1024
`;

/**
 * Trims the stream, but keeps every entry that a consumer group still needs, which XTRIM alone
 * would not. Requires `IDS` and `CONSUMER_GROUPS`.
 */
export const TRIM = `
local function trim(keep)
  local excess = redis.call('XLEN', events) - keep
  if excess <= 0 then return 0 end
  local oldest, holder
  for _, consumerGroup in ipairs(allConsumerGroups()) do
    local id = consumerGroup[PENDING] > 0 and redis.call('XPENDING', events, consumerGroup[NAME])[2]
      or consumerGroup[CURSOR]
    if not oldest or isAfter(oldest, id) then oldest, holder = id, consumerGroup[NAME] end
  end
  if not oldest then return redis.call('XTRIM', events, 'MAXLEN', '~', keep, 'LIMIT', excess) end
  return redis.call('XTRIM', events, 'MINID', '~', oldest, 'LIMIT', excess), holder
end
`;
