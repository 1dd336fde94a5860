// The database functions that record which groups listen to which events.
import type { FunctionDefinition } from './define-function.js';

/** After this long without a consumer, a subscription that has a backlog is named in a warning. */
export const UNATTENDED_MINUTES = 10;

/** Serialises the changes to the tables `consumer_groups` and `subscriptions`. */
export const LOCK_SUBSCRIPTIONS = `perform pg_advisory_xact_lock('subscriptions'::regclass::oid::int, 0);`;

/**
 * Creates the missing groups and subscriptions, and returns the ids of all that were requested. A
 * subscription that is created during an app's startup also gets the events of the startup buffers.
 */
const SUBSCRIBE: FunctionDefinition = {
  signature: 'subscribe(request jsonb) returns json',
  planning: 'any scan',
  body: `
declare
  bus_name text := request->>'bus';
  wanted record;
  this_group int;
  this_subscription int;
  created int[] := '{}';
  ids json[] := '{}';
begin
  ${LOCK_SUBSCRIPTIONS}
  for wanted in
    select * from jsonb_to_recordset(request->'subscriptions')
      as w("group" text, selector text, pattern text)
  loop
    select id into this_group from consumer_groups where bus = bus_name and name = wanted."group";
    if not found then
      insert into consumer_groups (bus, name) values (bus_name, wanted."group")
      returning id into this_group;
    end if;
    update subscriptions set seen_at = now()
    where group_id = this_group and selector = wanted.selector returning id into this_subscription;
    if not found then
      insert into subscriptions (bus, group_id, selector, pattern)
      values (bus_name, this_group, wanted.selector, wanted.pattern)
      returning id into this_subscription;
      created := created || this_subscription;
    end if;
    ids := ids || json_build_object('groupId', this_group, 'subscriptionId', this_subscription);
  end loop;

  if (request->>'isStarting')::boolean and cardinality(created) > 0 then
    insert into outbox (group_id, subscription_ids, seq, name, event, size)
    select matched.group_id, matched.ids, e.seq, e.name, e.event, e.size
    from (
      select distinct on (seq) seq, name, event, size from broadcasts
      where instance_id = any(array(
        select id from instances where bus = bus_name and is_startup_buffer and expires_at > now()
      ))
    ) e, lateral (
      select s.group_id, array_agg(s.id order by s.id) as ids from subscriptions s
      where s.bus = bus_name and selects(s.selector, s.pattern, e.name) group by s.group_id
    ) matched
    -- If an older subscription of the group matches too, the group already has the event.
    where matched.ids <@ created;
  end if;
  return to_json(ids);
end`,
};

/** Lists the subscriptions for which events pile up because no instance consumes them. */
const FIND_UNATTENDED: FunctionDefinition = {
  signature: 'find_unattended(request jsonb) returns json',
  planning: 'index scans',
  body: `
begin
  return (
    select coalesce(json_agg(json_build_object('group', g.name, 'selector', s.selector)), '[]')
    from subscriptions s join consumer_groups g on g.id = s.group_id, lateral (
      select from outbox where group_id = s.group_id and subscription_ids = array[s.id] limit 1
    ) backlog
    where s.bus = request->>'bus' and s.seen_at < now() - interval '${UNATTENDED_MINUTES} minutes'
  );
end`,
};

export const SUBSCRIPTION_FUNCTIONS = [SUBSCRIBE, FIND_UNATTENDED];
