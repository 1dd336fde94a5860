/** Lua that marks the claimed entries as pending, and advances each consumer group's cursor. */
export const PROGRESS = `
local function markPending(consumerGroup)
  for i = 1, #consumerGroup.claimed, 1000 do
    local ids = { unpack(consumerGroup.claimed, i, math.min(i + 999, #consumerGroup.claimed)) }
    for _, word in ipairs({ 'FORCE', 'RETRYCOUNT', 1, 'JUSTID' }) do ids[#ids + 1] = word end
    redis.call('XCLAIM', events, consumerGroup.name, request.consumer, 0, unpack(ids))
  end
end

-- Moves a consumer group's cursor forward to id, or corrects a wrong lag count. Returns whether
-- XGROUP SETID was called.
local function move(consumerGroup, id, position)
  local isMiscounted = id == consumerGroup.cursor and position
    and consumerGroup.info[LAG] and consumerGroup.info[LAG] > 0
    and not consumerGroup.group.hasMore
  if not isMiscounted and not isAfter(id, consumerGroup.cursor) then return false end
  redis.call('XGROUP', 'SETID', events, consumerGroup.name, id, 'ENTRIESREAD', position or -1)
  return true
end

-- Saves each group's claimed entries and new cursor in Redis. To limit writes, an idle group that
-- is only slightly behind is skipped once request.allowance such cursors have been moved.
local function saveProgress(groups)
  local allowance = request.allowance
  for _, group in ipairs(groups) do
    local read = group.rearmost.info[READ]
    group.passed = read and group.position and group.position - read
    local isFarBehind = not group.passed or group.passed >= request.slack
    local isDue = group.took > 0 or group.hasMore or isFarBehind
    if isDue or allowance > 0 then
      group.mark = group.upTo
      for _, consumerGroup in ipairs(group.consumerGroups) do
        markPending(consumerGroup)
        if move(consumerGroup, group.upTo, group.position) and not isDue then allowance = allowance - 1 end
      end
    end
  end
end
`;
