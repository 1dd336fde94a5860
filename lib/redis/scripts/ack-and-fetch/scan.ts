/**
 * Lua that claims new entries for each group, starting at the group's cursor and up to its free
 * capacity. Groups with nearby cursors share a scan. A "position" is the number of entries ever
 * added to the stream up to an id.
 */
export const SCAN = `
local function stop(group, id, position, hasMore)
  group.upTo, group.position, group.hasMore = id, position, hasMore
end

local function claim(consumerGroup, entry, size, isCopy)
  local named = isCopy and record(entry[2]) or NONE
  local earlier = tonumber(named['dead.attempts'])
  if earlier then
    redis.call('XCLAIM', events, consumerGroup.name, request.consumer, 0, entry[1], 'FORCE', 'RETRYCOUNT', earlier + 1, 'JUSTID')
  else
    consumerGroup.claimed[#consumerGroup.claimed + 1] = entry[1]
  end
  consumerGroup.group.took = consumerGroup.group.took + 1
  give(consumerGroup, entry[1], entry[2], size, earlier and earlier + 1, earlier and (named['dead.handler'] or ''))
end

-- Claims a matching entry for a consumer group, unless the consumer group's cursor is already past
-- the entry. Ends the handler group's scan when it has no free slots or the reply is full.
local function offer(scan, consumerGroup, entry, size, isCopy)
  local group = consumerGroup.group
  consumerGroup.isReached = consumerGroup.isReached or consumerGroup.cursor == scan.cursor
    or isAfter(entry[1], consumerGroup.cursor)
  if not consumerGroup.isReached then return end
  local position = scan.base and scan.base + scan.passed
  if group.room == 0 or jobBytes >= MAX_BYTES then return stop(group, scan.cursor, position, true) end
  claim(consumerGroup, entry, size, isCopy)
  if group.room == 0 then stop(group, entry[1], position and position + 1, true) end
end

-- Reads one page of the stream, and passes each entry to offer() for every consumer group that
-- should deliver the entry. Returns whether the end of the stream was reached.
local function readPage(scan, count, ownersOf)
  local page = redis.call('XRANGE', events, '(' .. scan.cursor, '+', 'COUNT', count)
  for i = 1, #page do
    local entry = page[i]
    local name, recipient, size = describe(entry[2])
    local consumerGroups = ownersOf(name, recipient)
    for j = 1, #consumerGroups do
      if not consumerGroups[j].group.upTo then offer(scan, consumerGroups[j], entry, size, recipient) end
    end
    scan.cursor, scan.passed, scan.bytes = entry[1], scan.passed + 1, scan.bytes + size
  end
  return #page < count
end

local function positionOf(consumerGroup)
  return consumerGroup.info[READ] or (consumerGroup.info[LAG] and counts() - consumerGroup.info[LAG]) or nil
end

-- Scans the stream from the cursor of groups[first], claiming entries for that group and for each
-- later group whose cursor the scan reaches. Ends at the end of the stream, when those groups can
-- take no more entries, or after using the fraction "share" of MAX_ENTRIES or MAX_BYTES.
local function scanFrom(groups, first, ownersOf, share)
  local consumerGroup, room = groups[first].rearmost, groups[first].room
  local scan = { cursor = consumerGroup.cursor, base = positionOf(consumerGroup), passed = 0, bytes = 0 }
  local count = room > 0 and room or request.pageSize
  -- groups[first..last] are the groups that this scan is currently serving. Earlier groups are
  -- done, and the scan has not yet reached the cursors of later groups.
  local last, atEnd = first, false
  repeat
    count = math.min(count, request.pageSize, math.ceil(share * MAX_ENTRIES))
    atEnd = readPage(scan, count, ownersOf)
    while groups[last + 1] and (atEnd or not isAfter(groups[last + 1].rearmost.cursor, scan.cursor)) do
      last = last + 1
    end
    while first <= last and groups[first].upTo do first = first + 1 end
    scan.spent = math.max(scan.passed / MAX_ENTRIES, scan.bytes / MAX_BYTES)
    count = count * 8
  until atEnd or first > last or scan.spent >= share

  local position = scan.base and scan.base + scan.passed
  -- After a restart, Redis 7.0 forgets how many entries XREADGROUP has read. At the end of the
  -- stream the true count is known, so correct the position.
  if atEnd and consumerGroup.info[LAG] ~= scan.passed then position = counts() end
  for i = first, last do
    if not groups[i].upTo then stop(groups[i], scan.cursor, position, not atEnd) end
  end
  return scan.spent
end

-- Claims new entries for all groups, starting with the group that is furthest behind. The scans
-- share the MAX_ENTRIES and MAX_BYTES limits. Each scan but the last may use only half of what is
-- left, so that groups further ahead in the stream are not starved.
local function takeNew(groups, ownersOf)
  table.sort(groups, function(a, b) return isAfter(b.rearmost.cursor, a.rearmost.cursor) end)
  local left, least = 1, 0.25 / #groups
  for index, group in ipairs(groups) do
    if not group.upTo then
      local isLast = group.rearmost.cursor == groups[#groups].rearmost.cursor
      left = left - scanFrom(groups, index, ownersOf, math.max(isLast and left or left / 2, least))
    end
  end
end
`;
