// The steps that must be atomic, or are cheaper as one. Each script takes the four keys of a bus.

const PRELUDE = `
local events, dead, starts, failed = KEYS[1], KEYS[2], KEYS[3], KEYS[4]

local function record(flat)
  local fields = {}
  for i = 1, #flat, 2 do fields[flat[i]] = flat[i + 1] end
  return fields
end

local function groups()
  if redis.call('EXISTS', events) == 0 then return {} end
  local list = redis.call('XINFO', 'GROUPS', events)
  for i, flat in ipairs(list) do list[i] = record(flat) end
  return list
end

-- How many entries were ever added, and how many are still there.
local function counts()
  if redis.call('EXISTS', events) == 0 then return 0, 0 end
  local info = record(redis.call('XINFO', 'STREAM', events))
  return info['entries-added'], info['length']
end

-- The id if there is one, or else the last entry as of some ms ago, by the server's own clock.
local function startOf(id, age)
  if id ~= '' then return id end
  local now = redis.call('TIME')
  local time = math.max(0, math.floor(now[1] * 1000 + now[2] / 1000 - age))
  local last = redis.call('XREVRANGE', events, string.format('%d', time), '-', 'COUNT', 1)[1]
  return last and last[1] or '0-0'
end

local function holds(group, consumer, id)
  return #redis.call('XPENDING', events, group, id, id, 1, consumer) == 1
end
`;

const BODIES = {
  /** (id or '', age) -> the id to read after, and how many entries were added up to it. */
  position: `
    if not redis.REDIS_VERSION_NUM then return redis.error_reply('Redis 7.0 or later is needed') end
    local id = startOf(ARGV[1], ARGV[2])
    return { id, counts() - #redis.call('XRANGE', events, '(' .. id, '+') }`,

  /** (...fields, six for each event). One command for many costs the client far less. */
  add: `
    for i = 1, #ARGV, 6 do redis.call('XADD', events, '*', unpack(ARGV, i, i + 5)) end`,

  /** () -> entries ever added, and entries left. */
  counts: `
    local added, length = counts()
    return { added, length }`,

  /** (group, id or '', age) -> where the group started, and the id asked for. Creates it if missing. */
  join: `
    local group = ARGV[1]
    local start = startOf(ARGV[2], ARGV[3])
    local reply = redis.pcall('XGROUP', 'CREATE', events, group, start, 'MKSTREAM')
    if not reply.err then
      redis.call('HSET', starts, group, start)
    elseif not string.find(reply.err, 'BUSYGROUP') then
      return reply
    end
    -- Each run of an instance is a new consumer, so those that have been gone an hour are dropped.
    for _, flat in ipairs(redis.call('XINFO', 'CONSUMERS', events, group)) do
      local consumer = record(flat)
      if consumer.pending == 0 and consumer.idle > 3600000 then
        redis.call('XGROUP', 'DELCONSUMER', events, group, consumer.name)
      end
    end
    return { redis.call('HGET', starts, group) or start, start }`,

  /** (group, consumer, idle, count) -> id, attempt, failed handler and fields of each one taken. */
  claim: `
    local group, consumer, idle = ARGV[1], ARGV[2], ARGV[3]
    local taken = {}
    for i, pending in ipairs(redis.call('XPENDING', events, group, 'IDLE', idle, '-', '+', ARGV[4])) do
      local id = pending[1]
      -- For an entry that was deleted, this returns nothing and drops it from the pending list.
      local entry = redis.call('XCLAIM', events, group, consumer, idle, id)[1]
      local handler = redis.call('HGET', failed, group .. id) or ''
      if not entry then redis.call('HDEL', failed, group .. id) end
      taken[i] = { id, pending[4] + 1, handler, entry and entry[2] or {} }
    end
    return taken`,

  /** (group, consumer, ...ids): a sign of life, which does not count as an attempt. */
  renew: `
    for i = 3, #ARGV do
      if holds(ARGV[1], ARGV[2], ARGV[i]) then
        redis.call('XCLAIM', events, ARGV[1], ARGV[2], 0, ARGV[i], 'JUSTID')
      end
    end`,

  /** (group, consumer, id, idle, attempts, handler): ages an entry, so that it is claimed sooner. */
  handBack: `
    local group, consumer, id = ARGV[1], ARGV[2], ARGV[3]
    if not holds(group, consumer, id) then return end
    redis.call('XCLAIM', events, group, consumer, 0, id, 'IDLE', ARGV[4], 'RETRYCOUNT', ARGV[5], 'JUSTID')
    if ARGV[6] ~= '' then redis.call('HSET', failed, group .. id, ARGV[6]) end`,

  /** (group or '', id, ...fields): adds a dead letter, once, however many instances ask. */
  bury: `
    local group, id = ARGV[1], ARGV[2]
    if group == '' then
      if redis.call('SET', dead .. ':' .. id, 1, 'NX', 'EX', 86400) then
        redis.call('XADD', dead, '*', unpack(ARGV, 3))
      end
    elseif #redis.call('XPENDING', events, group, id, id, 1) == 1 then
      redis.call('XADD', dead, '*', unpack(ARGV, 3))
      redis.call('XACK', events, group, id)
      redis.call('HDEL', failed, group .. id)
    end`,

  /** (group or '', id, ...fields) -> 1 if the dead letter was moved back to the stream. */
  redrive: `
    local exists = ARGV[1] == ''
    for _, group in ipairs(groups()) do exists = exists or group.name == ARGV[1] end
    if not exists or #redis.call('XRANGE', dead, ARGV[2], ARGV[2]) == 0 then return 0 end
    redis.call('XADD', events, '*', unpack(ARGV, 3))
    return redis.call('XDEL', dead, ARGV[2])`,

  /** (maxLength): XTRIM knows nothing of groups, so this finds the oldest entry that one needs. */
  trim: `
    local excess = redis.call('XLEN', events) - ARGV[1]
    if excess <= 0 then return 0 end
    local oldest, oldestTime, oldestCount
    for _, group in ipairs(groups()) do
      local id = group.pending > 0 and redis.call('XPENDING', events, group.name)[2] or group['last-delivered-id']
      local time, count = string.match(id, '(%d+)-(%d+)')
      time, count = tonumber(time), tonumber(count)
      if not oldest or time < oldestTime or (time == oldestTime and count < oldestCount) then
        oldest, oldestTime, oldestCount = id, time, count
      end
    end
    if not oldest then return redis.call('XTRIM', events, 'MAXLEN', '~', ARGV[1], 'LIMIT', excess) end
    return redis.call('XTRIM', events, 'MINID', '~', oldest, 'LIMIT', excess)`,
};

export type ScriptName = keyof typeof BODIES;

/** In the form of ioredis's `scripts` option, which sends each once and then only its hash. */
export const SCRIPTS = Object.fromEntries(
  Object.entries(BODIES).map(([name, body]) => [
    `bus_${name}`,
    { numberOfKeys: 4, lua: PRELUDE + body },
  ]),
);
