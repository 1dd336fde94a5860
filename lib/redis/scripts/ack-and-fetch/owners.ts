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

local function startOf(consumerGroup)
  consumerGroup.start = consumerGroup.start or redis.call('HGET', starts, consumerGroup.name)
  if not consumerGroup.start then
    consumerGroup.start = consumerGroup.cursor
    redis.call('HSET', starts, consumerGroup.name, consumerGroup.start)
  end
  return consumerGroup.start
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
  for _, consumerGroup in ipairs(exact) do best[consumerGroup.group] = consumerGroup end
  for _, consumerGroup in ipairs(withPatterns) do
    consumerGroup.segments = consumerGroup.segments or segments(consumerGroup.selector)
    local other = best[consumerGroup.group]
    if matches(consumerGroup.segments, parts) and (not other or precedes(consumerGroup, other)) then
      best[consumerGroup.group] = consumerGroup
    end
  end
  for _, consumerGroup in pairs(best) do list[#list + 1] = consumerGroup end
  return list
end

-- Returns a function that maps an entry's name and recipient to the consumer groups that deliver
-- the entry, at most one for each handler group.
local function ownersAmong(groups)
  local byName, bySelector, withPatterns, firsts, cache = {}, {}, {}, {}, {}
  for index, group in ipairs(groups) do
    firsts[index] = group.consumerGroups[1]
    for _, consumerGroup in ipairs(group.consumerGroups) do
      byName[consumerGroup.name] = consumerGroup
      if not consumerGroup.isPattern then
        bySelector[consumerGroup.selector] = bySelector[consumerGroup.selector] or {}
      end
      table.insert(consumerGroup.isPattern and withPatterns or bySelector[consumerGroup.selector], consumerGroup)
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
