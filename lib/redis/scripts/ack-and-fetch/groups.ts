/**
 * Lua that acknowledges finished entries, and loads the state of each requesting group from Redis.
 */
export const GROUPS = `
-- done[1] is the consumer group's name, and the remaining items are entry ids.
local function acknowledge(done)
  for i = 2, #done, 1000 do
    redis.call('XACK', events, done[1], unpack(done, i, math.min(i + 999, #done)))
  end
end

local function readGroup(index, asked, known)
  local group = { index = index, room = asked.room, overdue = asked.overdue, took = 0, consumerGroups = {} }
  for place, spec in ipairs(asked.consumerGroups) do
    local info = known[spec[1]]
    if not info then
      group.isMissing = true
      break
    end
    local consumerGroup = { index = place, group = group, name = spec[1], selector = spec[2],
      isPattern = spec[3] == 1, info = info, cursor = info[CURSOR], claimed = {} }
    group.consumerGroups[place] = consumerGroup
    if not group.rearmost or isAfter(group.rearmost.cursor, consumerGroup.cursor) then
      group.rearmost = consumerGroup
    end
  end
  return group
end

-- Returns two lists: all requested handler groups in request order, and only the handler groups
-- that have all of their consumer groups in Redis.
local function readGroups()
  local known, groups, existing = {}, {}, {}
  for _, info in ipairs(#request.groups > 0 and allConsumerGroups() or NONE) do known[info[NAME]] = info end
  for index, asked in ipairs(request.groups) do
    groups[index] = readGroup(index, asked, known)
    if not groups[index].isMissing then existing[#existing + 1] = groups[index] end
  end
  return groups, existing
end
`;
