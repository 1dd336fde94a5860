/** Lua that claims due retries, and the entries that dead instances left unacknowledged. */
export const OVERDUE = `
-- Claims a consumer group's overdue entries. Returns true if no overdue entries remain.
local function takeOverdueOf(consumerGroup)
  local room = consumerGroup.group.room
  if consumerGroup.info[PENDING] == 0 then return true end
  if room == 0 then return false end
  local rows = redis.call('XPENDING', events, consumerGroup.name, 'IDLE', request.idle, '-', '+', room)
  for _, row in ipairs(rows) do
    local id, attempt = row[1], row[4] + 1
    local handler = redis.call('HGET', failed, consumerGroup.name .. id)
    local isSuspect = not handler and attempt >= request.suspectFrom and attempt <= request.maxAttempts
    if jobBytes >= MAX_BYTES or (isSuspect and #jobs > 0) then return false end
    -- For a deleted entry, XCLAIM returns nothing and drops the id from the pending list.
    local entry = redis.call('XCLAIM', events, consumerGroup.name, request.consumer, 0, id)[1]
    if handler then redis.call('HDEL', failed, consumerGroup.name .. id) end
    give(consumerGroup, id, entry and entry[2] or {}, entry and select(3, describe(entry[2])) or 0, attempt, handler or '')
    hasSuspect = isSuspect
    if hasSuspect then return false end
  end
  return #rows < room
end

local function takeOverdue(group)
  local isDone = true
  for _, consumerGroup in ipairs(group.overdue and group.consumerGroups or NONE) do
    isDone = not hasSuspect and takeOverdueOf(consumerGroup) and isDone
  end
  group.overdue = not isDone
end
`;
