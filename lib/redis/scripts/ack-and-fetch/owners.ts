/**
 * Lua that picks one consumer group to deliver an entry when several of a handler group's event
 * names or patterns match, so that the handler group gets the entry only once.
 */
export const OWNERS = `
local function segments(text)
  local list = {}
  for segment in string.gmatch(text .. '.', '(.-)%.') do list[#list + 1] = segment end
  return list
end

-- The same wildcard matching as in core: backtracks only to the most recent '**'.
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

-- Whether consumer group a takes priority over b. The consumer group with the earlier start id
-- wins, because it covers every entry that the later one covers. A tie is broken by comparing names
-- byte by byte, because Lua's "<" depends on the locale.
local function precedes(a, b)
  if a.name == b.name then return false end
  if startOf(a) ~= startOf(b) then return isAfter(b.start, a.start) end
  local i = 1
  while string.byte(a.name, i) == string.byte(b.name, i) do i = i + 1 end
  return string.byte(a.name, i) < string.byte(b.name, i)
end

local function bestOfEachGroup(name, exact, withPatterns)
  local best, list, parts = {}, {}, segments(name)
  for _, lane in ipairs(exact) do best[lane.group] = lane end
  for _, lane in ipairs(withPatterns) do
    lane.segments = lane.segments or segments(lane.selector)
    local other = best[lane.group]
    if matches(lane.segments, parts) and (not other or precedes(lane, other)) then best[lane.group] = lane end
  end
  for _, lane in pairs(best) do list[#list + 1] = lane end
  return list
end

-- Returns a function that maps an entry's name and recipient to the consumer groups that deliver
-- the entry, at most one for each handler group.
local function ownersAmong(groups)
  local byName, bySelector, withPatterns, firsts, cache = {}, {}, {}, {}, {}
  for index, group in ipairs(groups) do
    firsts[index] = group.lanes[1]
    for _, lane in ipairs(group.lanes) do
      byName[lane.name] = lane
      if not lane.isPattern then bySelector[lane.selector] = bySelector[lane.selector] or {} end
      table.insert(lane.isPattern and withPatterns or bySelector[lane.selector], lane)
    end
  end
  return function(name, recipient)
    if recipient then return { byName[recipient] } end
    -- Give a malformed entry without an event name to every handler group, to be dead-lettered,
    -- because there is no way to tell which groups the entry was meant for.
    if not name then return firsts end
    if #withPatterns == 0 then return bySelector[name] or NONE end
    cache[name] = cache[name] or bestOfEachGroup(name, bySelector[name] or NONE, withPatterns)
    return cache[name]
  end
end
`;
