// The database functions that record which groups listen to which events.
import type { FunctionDefinition } from './define-function.js';
import { lockGroup } from './groups.js';
import { BATCH_ROWS } from './paging.js';

/** After this long without a consumer, a subscription that has a backlog is named in a warning. */
export const UNATTENDED_MINUTES = 2;

/** Serialises the changes to the tables `consumer_groups` and `subscriptions`. */
export const LOCK_SUBSCRIPTIONS = `perform pg_advisory_xact_lock('subscriptions'::regclass::oid::int, 0);`;

/** Returns the statement that adds `adopter` to a batch of the matching rows of its group. */
function adoptRowsOf(table: string): string {
  return `update ${table}
    set subscription_ids = array(select unnest(subscription_ids || adopter.id) order by 1)
    where ctid = any(array(
      select ctid from ${table}
      where group_id = adopter.group_id and adopter.id <> all(subscription_ids)
        and selects(adopter.selector, adopter.pattern, name)
      limit ${BATCH_ROWS}
    ));`;
}

/**
 * Gives each new subscription a batch of the events that its group already holds and that its
 * selector matches. Without this, a deploy that changes a selector would strand those events, and
 * block their keys. Returns whether more such events may remain.
 */
const ADOPT_BACKLOG: FunctionDefinition = {
  signature: 'adopt_backlog(subscribed int[]) returns boolean',
  planning: 'as the caller',
  body: `
declare
  adopter record;
  adopted_events int;
  adopted_jobs int;
begin
  for adopter in
    select * from subscriptions where id = any(subscribed) and not has_adopted_backlog
    order by group_id
  loop
    ${lockGroup('adopter.group_id')}
    ${adoptRowsOf('outbox')}
    get diagnostics adopted_events = row_count;
    ${adoptRowsOf('jobs')}
    get diagnostics adopted_jobs = row_count;
    if ${BATCH_ROWS} in (adopted_events, adopted_jobs) then return true; end if;
    update subscriptions set has_adopted_backlog = true where id = adopter.id;
  end loop;
  return false;
end`,
};

/**
 * Creates the missing groups and subscriptions. Returns the ids of all that were requested, and
 * whether to call the function again. A subscription that is created during an app's startup also
 * gets the events of the startup buffers.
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
  subscribed int[] := '{}';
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
    subscribed := subscribed || this_subscription;
    ids := ids || json_build_object('groupId', this_group, 'subscriptionId', this_subscription);
  end loop;
  update instances set subscription_ids = subscribed, subscribed_at = now()
  where id = (request->>'instance')::uuid;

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
  return json_build_object('ids', ids, 'hasMore', adopt_backlog(subscribed));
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
    from subscriptions s join consumer_groups g on g.id = s.group_id
    where s.bus = request->>'bus' and case
      when s.seen_at > now() - interval '${UNATTENDED_MINUTES} minutes' then false
      else coalesce(
        (select true from outbox where group_id = s.group_id and subscription_ids = array[s.id] limit 1),
        (select true from jobs
         where group_id = s.group_id and run_at is not null and subscription_ids = array[s.id] limit 1)
      )
    end
  );
end`,
};

export const SUBSCRIPTION_FUNCTIONS = [ADOPT_BACKLOG, SUBSCRIBE, FIND_UNATTENDED];
