// The database functions that hand a group's events to its instances.
//
// An event waits in `outbox` until an instance that has a handler for it moves it to `jobs`, with
// the key that the handler gives it. Only the oldest job of a key has a `run_at`, so a claim never
// reads the jobs that wait behind a key. A claimed job has an `owner` and a lease instead.
//
// Rows are looked up one by one, and then changed by `ctid` or id. A join would leave the planner
// free to scan a whole backlog.
import type { FunctionDefinition } from './define-function.js';
import { PAGE_BYTES, PAGE_EVENTS } from './paging.js';

/** Returns the statement that serialises all changes to one group's jobs. */
export function lockGroup(groupId: string): string {
  return `perform pg_advisory_xact_lock('jobs'::regclass::oid::int, ${groupId});`;
}

/**
 * Returns the oldest events in a group's outbox that match any of an instance's subscriptions.
 *
 * During a deploy that adds a handler, only the new instances can compute some of the keys. So if
 * `alive_since` is given, the page stops before the first event that another version of the app can
 * handle and this instance cannot. Another version is a live instance with a subscription in common.
 */
const READ_OUTBOX: FunctionDefinition = {
  signature: 'read_outbox(this_group int, subscribed int[], alive_since timestamptz)',
  returnsRowsOf: 'outbox',
  planning: 'as the caller',
  body: `
begin
  -- Finds the oldest event of each distinct set of subscriptions with one index probe (a loose index
  -- scan), so that a backlog that only another service can handle costs nothing.
  return query with recursive oldest as (
    (select subscription_ids, seq from outbox where group_id = this_group
     order by subscription_ids, seq limit 1)
    union all
    select following.* from oldest, lateral (
      select subscription_ids, seq from outbox
      where group_id = this_group and subscription_ids > oldest.subscription_ids
      order by subscription_ids, seq limit 1
    ) following
  ), barrier as (
    select min(seq) as seq from oldest
    where not subscription_ids && subscribed and exists (
      select from instances i
      where i.subscribed_at > alive_since
        and i.subscription_ids && subscribed and i.subscription_ids && oldest.subscription_ids
    )
  ), page as (
    select e.*, sum(e.size) over (order by e.seq) - e.size as bytes_before
    from oldest, lateral (
      select * from outbox
      where group_id = this_group and subscription_ids = oldest.subscription_ids and seq >= oldest.seq
      order by seq limit ${PAGE_EVENTS}
    ) e
    where oldest.subscription_ids && subscribed
    order by e.seq limit ${PAGE_EVENTS}
  )
  select group_id, subscription_ids, seq, name, event, size, published_at from page
  where bytes_before < ${PAGE_BYTES} and coalesce(seq < (select seq from barrier), true)
  order by seq;
end`,
};

/**
 * Moves events from the outbox to the jobs, in order. `events` maps each `seq` to the event's
 * subscriptions and key. Skips the events that another instance has moved.
 */
const CREATE_JOBS: FunctionDefinition = {
  signature: 'create_jobs(this_group int, events jsonb, moment timestamptz) returns void',
  planning: 'as the caller',
  body: `
begin
  with moved as (
    delete from outbox where ctid = any(array(
      select (
        select ctid from outbox
        where group_id = this_group and subscription_ids = e.ids and seq = entry.key::bigint
      )
      from jsonb_each(events) entry, jsonb_to_record(entry.value) as e(ids int[])
    ))
    returning *, events->seq::text->>'key' as key
  )
  insert into jobs (group_id, subscription_ids, name, event, size, published_at, key, run_at)
  select group_id, subscription_ids, name, event, size, published_at, key, case
    when key is null then moment
    when row_number() over (partition by key order by seq) > 1 then null
    -- BETWEEN, not =, so that the planner must use the index on (key, id) for this order.
    when (
      select id from jobs j where j.key between moved.key and moved.key
      order by j.key desc, j.id desc limit 1
    ) is null then moment
  end
  from moved order by seq;
end`,
};

/**
 * Stores the outcomes of an instance's attempts. An outcome is ignored if the instance no longer
 * owns the job, because its lease has expired.
 */
const FINISH_JOBS: FunctionDefinition = {
  signature: 'finish_jobs(this_instance uuid, work jsonb, moment timestamptz) returns void',
  planning: 'as the caller',
  body: `
declare
  finished bigint[] := array(select jsonb_array_elements_text(work->'handled')::bigint);
  failure record;
begin
  for failure in
    select * from jsonb_to_recordset(work->'failed')
      as f(id bigint, delay float8, attempts int, handler text, error text)
  loop
    if failure.error is null then
      update jobs set
        owner = null, lease_until = null, was_abandoned = false,
        run_at = moment + failure.delay * interval '1 ms',
        attempts = failure.attempts, handler = failure.handler
      where id = failure.id and owner = this_instance;
    else
      insert into dead_letters (bus, group_id, name, event, size, attempts, handler, error)
      select (select bus from consumer_groups g where g.id = j.group_id), group_id, name, event, size,
        failure.attempts, failure.handler, failure.error
      from jobs j where j.id = failure.id and j.owner = this_instance;
      finished := finished || failure.id;
    end if;
  end loop;
  if cardinality(finished) = 0 then return; end if;

  with removed as (
    delete from jobs where id = any(finished) and owner = this_instance returning id, key
  )
  update jobs set run_at = moment where id = any(array(
    select (
      select id from jobs j where (j.key, j.id) > (removed.key, removed.id) and j.key <= removed.key
      order by j.key, j.id limit 1
    )
    from removed where key is not null
  ));
end`,
};

/** Renews an instance's leases, and frees the leased jobs that nobody is running. */
const CHECK_LEASES: FunctionDefinition = {
  signature: `check_leases(
  this_instance uuid, this_group int, held bigint[], moment timestamptz, lease interval
) returns void`,
  planning: 'as the caller',
  body: `
declare
  job record;
begin
  for job in
    select id, owner, lease_until from jobs where group_id = this_group and lease_until is not null
  loop
    if job.owner = this_instance and job.id = any(held) then
      update jobs set lease_until = moment + lease where id = job.id;
    elsif job.owner = this_instance then
      -- The reply to the claim was lost, so the attempt never began.
      update jobs set owner = null, lease_until = null, run_at = moment, attempts = attempts - 1
      where id = job.id;
    elsif job.lease_until < moment then
      update jobs set owner = null, lease_until = null, run_at = moment, was_abandoned = true
      where id = job.id;
    end if;
  end loop;
end`,
};

/**
 * Leases up to `room` due jobs. If any of those is a possible poison message, leases only that job.
 * Skips the jobs in `held`, which this instance is still running after losing their lease.
 */
const CLAIM_JOBS: FunctionDefinition = {
  signature: `claim_jobs(
  request jsonb, this_group int, subscribed int[], held bigint[], room int,
  scan_from timestamptz, moment timestamptz
) returns jsonb[]`,
  planning: 'as the caller',
  body: `
declare
  due bigint[];
  suspect bigint;
  claimed jsonb[];
begin
  select array_agg(id),
    min(id) filter (where was_abandoned and attempts + 1 >= (request->>'firstIsolatedAttempt')::int)
  into due, suspect
  from (
    select id, was_abandoned, attempts from jobs
    where group_id = this_group and run_at between scan_from and moment
      and subscription_ids && subscribed and id <> all(held)
    order by run_at, id limit room
  ) candidates;
  if due is null then return '{}'; end if;
  if suspect is not null then due := array[suspect]; end if;

  with leased as (
    update jobs set
      owner = (request->>'instance')::uuid, run_at = null, attempts = attempts + 1,
      lease_until = moment + (request->>'lease')::int * interval '1 ms'
    where id = any(due) returning *
  )
  select array_agg(jsonb_build_object(
    'id', id, 'subscriptionIds', subscription_ids, 'name', name, 'event', event::text,
    'attempt', attempts, 'handler', handler, 'isSuspect', suspect is not null
  ) order by id) into claimed from leased;
  return claimed;
end`,
};

/**
 * Does all of an instance's work on its groups in one round trip: stores outcomes, checks leases,
 * creates jobs and claims jobs. `ExchangeRequest` and `ExchangeReply` describe the messages.
 */
const EXCHANGE: FunctionDefinition = {
  signature: 'exchange(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  this_instance uuid := request->>'instance';
  work jsonb;
  this_group int;
  subscribed int[];
  running bigint[];
  held bigint[];
  room int;
  scan_from timestamptz;
  moment timestamptz;
  claimed jsonb[];
  is_isolating boolean := false;
  page jsonb;
  needs_keys json;
  has_more boolean;
  reads_outbox boolean;
  next_run_at timestamptz;
  replies json[] := '{}';
begin
  -- In the order of their ids, so that two instances cannot deadlock.
  for work in select value from jsonb_array_elements(request->'groups') order by value->'groupId' loop
    select w."groupId", w."subscriptionIds", w.running, w.running || w.finished,
      case when is_isolating then 0 else w.room end, coalesce(w."scanFrom", '-infinity')
    into this_group, subscribed, running, held, room, scan_from
    from jsonb_to_record(work) as w(
      "groupId" int, "subscriptionIds" int[], running bigint[], finished bigint[], room int,
      "scanFrom" timestamptz
    );
    ${lockGroup('this_group')}
    moment := clock_timestamp();

    if cardinality(held) > cardinality(running) then
      perform finish_jobs(this_instance, work, moment);
    end if;
    if (request->>'checksLeases')::boolean then
      perform check_leases(
        this_instance, this_group, held, moment, (request->>'lease')::int * interval '1 ms'
      );
    end if;
    if work ? 'keyedEvents' then perform create_jobs(this_group, work->'keyedEvents', moment); end if;
    claimed := claim_jobs(request, this_group, subscribed, held, room, scan_from, moment);
    is_isolating := is_isolating or coalesce((claimed[1]->>'isSuspect')::boolean, false);

    -- The outbox is read only when the jobs run short, so a backlog stays in the outbox.
    needs_keys := null;
    has_more := is_isolating or cardinality(claimed) >= room;
    reads_outbox := not has_more and (work->>'readsOutbox')::boolean;
    if reads_outbox and (work->>'hasKey')::boolean then
      select json_agg(json_build_object(
        'seq', seq, 'subscriptionIds', subscription_ids, 'name', name, 'event', event::text
      )) into needs_keys from read_outbox(
        this_group, subscribed, moment - (request->>'instanceTimeout')::int * interval '1 ms'
      );
    elsif reads_outbox then
      select jsonb_object_agg(seq, jsonb_build_object('ids', subscription_ids)),
        count(*) = ${PAGE_EVENTS} or coalesce(sum(size), 0) >= ${PAGE_BYTES}
      into page, has_more from read_outbox(this_group, subscribed, null);
      if page is not null then
        perform create_jobs(this_group, page, moment);
        claimed := claimed || claim_jobs(
          request, this_group, subscribed, held, room - cardinality(claimed), scan_from, moment
        );
      end if;
    end if;

    select run_at into next_run_at from jobs
    where group_id = this_group and run_at >= scan_from
      and subscription_ids && subscribed and id <> all(running)
    order by run_at limit 1;
    replies := replies || json_build_object(
      'groupId', this_group, 'jobs', claimed, 'needsKeys', needs_keys,
      'scanFrom', least(next_run_at, moment),
      'nextDueIn', case
        when has_more then 0
        else ceil(extract(epoch from next_run_at - moment) * 1000)
      end
    );
  end loop;
  return to_json(replies);
end`,
};

export const GROUP_FUNCTIONS = [
  READ_OUTBOX,
  CREATE_JOBS,
  FINISH_JOBS,
  CHECK_LEASES,
  CLAIM_JOBS,
  EXCHANGE,
];
