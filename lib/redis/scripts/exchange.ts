import { EVEN_IF_FULL, IDS, KEYS, LANES, SCAN_LIMITS, STREAM } from './common.js';

// The one script through which groups get their events. What a group does not want never leaves
// Redis, and which selector owns an event is decided from what Redis holds, in one atomic step.

/** Reads the request into groups and their lanes, with what Redis knows of each. */
const READ_REQUEST = `
local request = cjson.decode(ARGV[1])
for _, done in ipairs(request.done) do
  for i = 2, #done, 1000 do
    redis.call('XACK', events, done[1], unpack(done, i, math.min(i + 999, #done)))
  end
end

local known, groups, open = {}, {}, {}
local byName, byExactName, withPatterns = {}, {}, {}
if #request.groups > 0 then for _, info in ipairs(allLanes()) do known[info[NAME]] = info end end
for g, asked in ipairs(request.groups) do
  local group = { index = g, room = asked.room, overdue = asked.overdue, took = 0, lanes = {} }
  groups[g] = group
  for l, spec in ipairs(asked.lanes) do
    local info = known[spec[1]]
    if not info then group.missing = true break end
    local lane = { index = l, group = group, name = spec[1], selector = spec[2], isPattern = spec[3] == 1,
      info = info, cursor = info[CURSOR], claimed = {} }
    group.lanes[l] = lane
    if not group.rearmost or (lane.cursor ~= group.rearmost.cursor and isAfter(group.rearmost.cursor, lane.cursor)) then
      group.rearmost = lane
    end
  end
  if not group.missing then
    open[#open + 1] = group
    for _, lane in ipairs(group.lanes) do
      byName[lane.name] = lane
      if lane.isPattern then
        withPatterns[#withPatterns + 1] = lane
      else
        byExactName[lane.selector] = byExactName[lane.selector] or {}
        table.insert(byExactName[lane.selector], lane)
      end
    end
  end
end
`;

/** `ownersOf(name)`: for each group, the one lane that is to deliver events of that name. */
const OWNERSHIP = `
local function segments(text)
  local list = {}
  for segment in string.gmatch(text .. '.', '(.-)%.') do list[#list + 1] = segment end
  return list
end

-- As in core: it only ever goes back to the latest '**'.
local function matches(pattern, name)
  local p, n, afterGlob, globEnd = 1, 1, nil, nil
  while n <= #name do
    if pattern[p] == '**' then p = p + 1 afterGlob, globEnd = p, n
    elseif pattern[p] == '*' or pattern[p] == name[n] then p, n = p + 1, n + 1
    elseif afterGlob then globEnd = globEnd + 1 p, n = afterGlob, globEnd
    else return false end
  end
  while pattern[p] == '**' do p = p + 1 end
  return p > #pattern
end

local function startOf(lane)
  lane.start = lane.start or redis.call('HGET', starts, lane.name)
  if not lane.start then
    lane.start = lane.cursor
    redis.call('HSET', starts, lane.name, lane.start)
  end
  return lane.start
end

-- The lane that started first has every entry that the other has. Lua's own "<" follows the locale.
local function precedes(a, b)
  if a.name == b.name then return false end
  if startOf(a) ~= startOf(b) then return isAfter(b.start, a.start) end
  local i = 1
  while string.byte(a.name, i) == string.byte(b.name, i) do i = i + 1 end
  return string.byte(a.name, i) < string.byte(b.name, i)
end

local NONE, owners = {}, {}
local function ownersOf(name)
  if #withPatterns == 0 then return byExactName[name] or NONE end
  if owners[name] then return owners[name] end
  local best, list, parts = {}, {}, segments(name)
  for _, lane in ipairs(byExactName[name] or NONE) do best[lane.group] = lane end
  for _, lane in ipairs(withPatterns) do
    lane.segments = lane.segments or segments(lane.selector)
    local other = best[lane.group]
    if matches(lane.segments, parts) and (not other or precedes(lane, other)) then best[lane.group] = lane end
  end
  for _, lane in pairs(best) do list[#list + 1] = lane end
  owners[name] = list
  return list
end
`;

/** Retries, and what dead instances held. Sets `alone` if it meets an entry that may kill processes. */
const TAKE_OVERDUE = `
local jobs, jobBytes, alone = {}, 0, false
local function give(lane, id, fields, size, attempt, handler)
  jobs[#jobs + 1] = { id, fields, lane.group.index, lane.index, attempt, handler }
  jobBytes = jobBytes + size
  lane.group.room = lane.group.room - 1
end

local function takeOverdue(lane)
  local room = lane.group.room
  if lane.info[PENDING] == 0 then return true end
  if room == 0 then return false end
  local rows = redis.call('XPENDING', events, lane.name, 'IDLE', request.idle, '-', '+', room)
  for _, row in ipairs(rows) do
    local id, attempt = row[1], row[4] + 1
    local handler = redis.call('HGET', failed, lane.name .. id)
    local isSuspect = not handler and attempt >= request.suspectFrom and attempt <= request.maxAttempts
    if jobBytes >= MAX_BYTES or (isSuspect and #jobs > 0) then return false end
    -- For an entry that was deleted, this returns nothing and drops it from the pending list.
    local entry = redis.call('XCLAIM', events, lane.name, request.consumer, 0, id)[1]
    if handler then redis.call('HDEL', failed, lane.name .. id) end
    give(lane, id, entry and entry[2] or {}, entry and select(3, describe(entry[2])) or 0, attempt, handler or '')
    alone = isSuspect
    if alone then return false end
  end
  return #rows < room
end

for _, group in ipairs(open) do
  local isDone = true
  for _, lane in ipairs(group.overdue and group.lanes or NONE) do
    isDone = not alone and takeOverdue(lane) and isDone
  end
  group.overdue = not isDone
end
`;

/** One pass over the stream for all groups, each from its own place, and as far as it has room. */
const TAKE_NEW = `
local function stop(group, id, position, more)
  group.upTo, group.position, group.more = id, position, more
end

local function positionOf(lane)
  if lane.info[READ] then return lane.info[READ] end
  return lane.info[LAG] and counts() - lane.info[LAG] or nil
end

local function claim(lane, entry, size, isSpecial)
  local named = isSpecial and record(entry[2]) or NONE
  local earlier = tonumber(named['dead.attempts'])
  if earlier then
    redis.call('XCLAIM', events, lane.name, request.consumer, 0, entry[1], 'FORCE', 'RETRYCOUNT', earlier + 1, 'JUSTID')
  else
    lane.claimed[#lane.claimed + 1] = entry[1]
  end
  lane.group.took = lane.group.took + 1
  give(lane, entry[1], entry[2], size, earlier and earlier + 1, earlier and (named['dead.handler'] or ''))
end

local function scanFrom(first)
  local cursor, base, passed, bytes = open[first].rearmost.cursor, positionOf(open[first].rearmost), 0, 0
  local count = open[first].room > 0 and math.min(open[first].room, request.pageSize) or request.pageSize
  repeat
    local page = redis.call('XRANGE', events, '(' .. cursor, '+', 'COUNT', count)
    for _, entry in ipairs(page) do
      local name, recipient, size = describe(entry[2])
      local lanes = NONE
      if recipient then lanes = { byName[recipient] }
      elseif name then lanes = ownersOf(name)
      else -- Without a name it could be anyone's, so it is set aside and not passed over.
        lanes = {}
        for i, group in ipairs(open) do lanes[i] = group.lanes[1] end
      end
      for i = 1, #lanes do
        local lane = lanes[i]
        local group = lane.group
        if not group.upTo and (lane.reached or lane.cursor == cursor or isAfter(entry[1], lane.cursor)) then
          lane.reached = true
          if group.room == 0 or jobBytes >= MAX_BYTES then
            stop(group, cursor, base and base + passed, true)
          else
            claim(lane, entry, size, recipient)
            if group.room == 0 then stop(group, entry[1], base and base + passed + 1, true) end
          end
        end
      end
      cursor, passed, bytes = entry[1], passed + 1, bytes + size
    end
    local atEnd, isSpent, goOn = #page < count, passed >= MAX_ENTRIES or bytes >= MAX_BYTES, false
    for i = first, #open do
      local group = open[i]
      if not group.upTo and (atEnd or not isAfter(group.rearmost.cursor, cursor)) then
        if atEnd or isSpent then stop(group, cursor, base and base + passed, not atEnd) else goOn = true end
      end
    end
    count = math.min(count * 8, request.pageSize)
  until not goOn
end

table.sort(open, function(a, b) return isAfter(b.rearmost.cursor, a.rearmost.cursor) end)
for i, group in ipairs(open) do
  if not group.upTo and not alone then scanFrom(i) end
end
`;

/**
 * Tells Redis what was taken. Moving a lane costs a command, so a group that took nothing moves
 * only once it is far behind, or within the request's allowance.
 */
const RECORD = `
local allowance = request.allowance
for _, group in ipairs(alone and NONE or open) do
  local read = group.rearmost.info[READ]
  group.passed = read and group.position and group.position - read
  local isFarBehind = not group.passed or group.passed >= request.slack
  local isDue = group.took > 0 or group.more or isFarBehind
  local moves = isDue or allowance > 0
  for _, lane in ipairs(moves and group.lanes or NONE) do
    for i = 1, #lane.claimed, 1000 do
      local ids = { unpack(lane.claimed, i, math.min(i + 999, #lane.claimed)) }
      for _, word in ipairs({ 'FORCE', 'RETRYCOUNT', 1, 'JUSTID' }) do ids[#ids + 1] = word end
      redis.call('XCLAIM', events, lane.name, request.consumer, 0, unpack(ids))
    end
    if group.upTo ~= lane.cursor and isAfter(group.upTo, lane.cursor) then
      redis.call('XGROUP', 'SETID', events, lane.name, group.upTo, 'ENTRIESREAD', group.position or -1)
      if not isDue then allowance = allowance - 1 end
    end
  end
  group.mark = moves and group.upTo
end

local states = {}
for g, group in ipairs(groups) do
  states[g] = { group.missing and 1 or 0, (alone or group.more) and 1 or 0, group.overdue and 1 or 0,
    group.passed == group.took and 1 or 0, group.mark or '' }
end
return { jobs, states, alone and 1 or 0 }
`;

/** (the request as JSON) -> the jobs, the state of each group, and whether to run alone. */
export const EXCHANGE = [
  EVEN_IF_FULL,
  KEYS,
  IDS,
  LANES,
  STREAM,
  SCAN_LIMITS,
  READ_REQUEST,
  OWNERSHIP,
  TAKE_OVERDUE,
  TAKE_NEW,
  RECORD,
].join('');
