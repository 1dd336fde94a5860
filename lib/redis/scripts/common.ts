// Lua that the scripts share. Each script takes the keys of one bus, in this order.

export const KEYS = `
local events, dead, starts, failed, due, delayed = unpack(KEYS)
`;

/**
 * Starts a script that must also run in a full Redis, since it is how that is emptied. Redis refuses
 * such a script on a replica, which is how a demoted primary is noticed.
 */
export const EVEN_IF_FULL = '#!lua flags=allow-oom';

export const IDS = `
local function isAfter(a, b)
  if a == b then return false end
  local aTime, aCount = string.match(a, '(%d+)-(%d+)')
  local bTime, bCount = string.match(b, '(%d+)-(%d+)')
  if aTime ~= bTime then return tonumber(aTime) > tonumber(bTime) end
  return tonumber(aCount) > tonumber(bCount)
end
`;

export const LANES = `
-- What XINFO GROUPS says of each consumer group, by position, since reading hundreds must be quick.
local NAME, PENDING, CURSOR, READ, LAG = 2, 6, 8, 10, 12
local function allLanes()
  local lanes = redis.pcall('XINFO', 'GROUPS', events)
  if lanes.err and not string.find(lanes.err, 'no such key') then error(lanes) end
  return lanes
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

-- How many entries were ever added, how many are still there, and the id of the first.
local function counts()
  if redis.call('EXISTS', events) == 0 then return 0, 0, '' end
  local info = record(redis.call('XINFO', 'STREAM', events))
  return info['entries-added'], info['length'], info['first-entry'] and info['first-entry'][1] or ''
end

local function idAtOrBefore(id)
  local entry = redis.call('XREVRANGE', events, id, '-', 'COUNT', 1)[1]
  return entry and entry[1] or '0-0'
end

-- The last entry as of some ms ago. Ids that are ahead of the server's clock say nothing of age.
local function idAsOf(age)
  local last, time = idAtOrBefore('+'), now()
  if tonumber(string.match(last, '%d+')) > time then return last end
  return idAtOrBefore(string.format('%d', math.max(0, time - age)))
end

-- How many entries come after an id, or nil if it is more than is quickly counted.
local function countAfter(id, most)
  for count = 0, most or 10000, 16 do
    local page = redis.call('XRANGE', events, '(' .. id, '+', 'COUNT', 16)
    if #page < 16 then return count + #page end
    id = page[16][1]
  end
end

-- An entry's name, whom it is for if not for all, and its size.
local function describe(fields)
  if #fields == 6 and fields[3] == 'name' and fields[5] == 'args' then return fields[4], nil, #fields[6] end
  local named = record(fields)
  return named.name, named['for'], #(named.args or '')
end
`;

/** One run of a script passes over about this many entries or bytes, which takes it under 10 ms. */
export const SCAN_LIMITS = `
local MAX_ENTRIES, MAX_BYTES = 2048, 4 * 1024 * 1024
`;

/** Needs `IDS` and `LANES`. XTRIM knows nothing of groups, so this finds what they still need. */
export const TRIM = `
local function trim(keep)
  local excess = redis.call('XLEN', events) - keep
  if excess <= 0 then return 0 end
  local oldest, holder
  for _, lane in ipairs(allLanes()) do
    local id = lane[PENDING] > 0 and redis.call('XPENDING', events, lane[NAME])[2] or lane[CURSOR]
    if not oldest or isAfter(oldest, id) then oldest, holder = id, lane[NAME] end
  end
  if not oldest then return redis.call('XTRIM', events, 'MAXLEN', '~', keep, 'LIMIT', excess) end
  return redis.call('XTRIM', events, 'MINID', '~', oldest, 'LIMIT', excess), holder
end
`;
