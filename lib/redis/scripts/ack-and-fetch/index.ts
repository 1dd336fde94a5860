import { ALLOW_OOM, IDS, KEYS, CONSUMER_GROUPS, SCAN_LIMITS, STREAM } from '../common.js';
import { GROUPS } from './groups.js';
import { OVERDUE } from './overdue.js';
import { OWNERS } from './owners.js';
import { PROGRESS } from './progress.js';
import { SCAN } from './scan.js';

const SHARED = `
local NONE = {}
local request = cjson.decode(ARGV[1])

-- The jobs that this call returns. hasSuspect is set when a job may be a poison message that has
-- crashed instances. No more jobs are added after that, so that the job runs in isolation.
local jobs, jobBytes, hasSuspect = {}, 0, false

local function give(consumerGroup, id, fields, size, attempt, handler)
  jobs[#jobs + 1] = { id, fields, consumerGroup.group.index, consumerGroup.index, attempt, handler }
  jobBytes = jobBytes + size
  consumerGroup.group.room = consumerGroup.group.room - 1
end

local function flag(value) return value and 1 or 0 end
`;

const MAIN = `
for _, done in ipairs(request.done) do acknowledge(done) end
local groups, existing = readGroups()
for _, group in ipairs(existing) do takeOverdue(group) end
if not hasSuspect and #existing > 0 then
  takeNew(existing, ownersAmong(existing))
  saveProgress(existing)
end

local states = {}
for index, group in ipairs(groups) do
  states[index] = { flag(group.isMissing), flag(hasSuspect or group.hasMore), flag(group.overdue),
    flag(group.passed == group.took), group.mark or '' }
end
return { jobs, states, flag(hasSuspect) }
`;

/**
 * The Lua script that acknowledges finished entries and fetches the next entries for each group.
 * Entries are filtered by event name inside Redis. If several of a group's names or patterns match
 * an entry, the script atomically picks one of them to deliver the entry.
 *
 * Argument: the request as JSON. Returns the jobs, the state of each group, and whether the result
 * is a possible poison message that must run in isolation.
 */
export const ACK_AND_FETCH = [
  ...[ALLOW_OOM, KEYS, IDS, CONSUMER_GROUPS, STREAM, SCAN_LIMITS, SHARED],
  ...[GROUPS, OWNERS, OVERDUE, SCAN, PROGRESS, MAIN],
].join('');
