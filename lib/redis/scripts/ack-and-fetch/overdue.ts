/** Lua that claims due retries, and the entries that dead instances left unacknowledged. */
export const OVERDUE = `
-- Claims a consumer group's overdue entries. Returns true if no overdue entries remain.
local function takeOverdueOf(lane)
  local room = lane.group.room
  if lane.info[PENDING] == 0 then return true end
  if room == 0 then return false end
  local rows = redis.call('XPENDING', events, lane.name, 'IDLE', request.idle, '-', '+', room)
  for _, row in ipairs(rows) do
    local id, attempt = row[1], row[4] + 1
    local handler = redis.call('HGET', failed, lane.name .. id)
    local isSuspect = not handler and attempt >= request.suspectFrom and attempt <= request.maxAttempts
    if jobBytes >= MAX_BYTES or (isSuspect and #jobs > 0) then return false end
    -- For a deleted entry, XCLAIM returns nothing and drops the id from the pending list.
    local entry = redis.call('XCLAIM', events, lane.name, request.consumer, 0, id)[1]
    if handler then redis.call('HDEL', failed, lane.name .. id) end
    give(lane, id, entry and entry[2] or {}, entry and select(3, describe(entry[2])) or 0, attempt, handler or '')
    hasSuspect = isSuspect
    if hasSuspect then return false end
  end
  return #rows < room
end

local function takeOverdue(group)
  local isDone = true
  for _, lane in ipairs(group.overdue and group.lanes or NONE) do
    isDone = not hasSuspect and takeOverdueOf(lane) and isDone
  end
  group.overdue = not isDone
end
`;
