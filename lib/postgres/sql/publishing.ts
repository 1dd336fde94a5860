// The database functions that store events.
import type { FunctionDefinition } from './define-function.js';
import { PAGE_BYTES, PAGE_EVENTS } from './paging.js';

/** Copies events to every running instance and every subscribed group. Returns the groups' ids. */
const FAN_OUT: FunctionDefinition = {
  signature: 'fan_out(bus_name text, events jsonb) returns int[]',
  planning: 'as the caller',
  body: `
declare
  group_ids int[];
begin
  with incoming as materialized (
    select nextval('event_seq') as seq, name, event::json, size
    from jsonb_to_recordset(events) as e(name text, event text, size int, delay float8)
    where coalesce(delay, 0) = 0
  ), to_instances as (
    insert into broadcasts (instance_id, seq, name, event, size)
    select i.id, e.seq, e.name, e.event, e.size from incoming e, instances i where i.bus = bus_name
  ), to_groups as (
    insert into outbox (group_id, subscription_ids, seq, name, event, size)
    select matched.group_id, matched.ids, e.seq, e.name, e.event, e.size
    from incoming e, lateral (
      select s.group_id, array_agg(s.id order by s.id) as ids from subscriptions s
      where s.bus = bus_name and selects(s.selector, s.pattern, e.name) group by s.group_id
    ) matched
    returning group_id
  )
  select coalesce(array_agg(distinct group_id), '{}') into group_ids from to_groups;
  return group_ids;
end`,
};

/** Returns the arguments of the advisory lock that a watched transaction holds until it ends. */
function transactionLock(transactionId: string): string {
  return `'outbox'::regclass::oid::int, (${transactionId}::bigint % 2147483648)::int`;
}

/**
 * Stores events, possibly inside the app's transaction, so it only inserts: it takes no lock that
 * another publisher could wait for, and sends no NOTIFY. Returns null, having stored nothing, if
 * the request is meant for another database.
 */
const PUBLISH: FunctionDefinition = {
  signature: 'publish(request jsonb) returns json',
  planning: 'any scan',
  body: `
begin
  if request->>'database' is distinct from
    (select current_database() || '/' || installation from typed_events_format)
  then
    return null;
  end if;
  if (request->>'isWatched')::boolean then
    perform pg_advisory_xact_lock(${transactionLock('pg_current_xact_id()::text')});
  end if;
  if (request->>'hasDelayed')::boolean then
    insert into delayed_events (bus, due_at, seq, name, event, size)
    select request->>'bus', statement_timestamp() + delay * interval '1 ms', nextval('event_seq'),
      name, event::json, size
    from jsonb_to_recordset(request->'events') as e(name text, event text, size int, delay float8)
    where delay > 0;
  end if;
  return json_build_object(
    'groupIds', fan_out(request->>'bus', request->'events'),
    'transactionId', pg_current_xact_id()::text
  );
end`,
};

/** Publishes one page of the delayed events that are due, and says when the next event is due. */
const RELEASE_DUE_EVENTS: FunctionDefinition = {
  signature: 'release_due_events(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  bus_name text := request->>'bus';
  due_until timestamptz;
  due_events jsonb;
begin
  -- One instance at a time, so that events are released in the order in which they fall due.
  perform pg_advisory_xact_lock('delayed_events'::regclass::oid::int, hashtext(bus_name));
  due_until := clock_timestamp();
  with page as (
    select ctid as row_id, sum(size) over (order by due_at, seq) - size as bytes_before
    from delayed_events where bus = bus_name and due_at <= due_until
    order by due_at, seq limit ${PAGE_EVENTS}
  ), released as (
    delete from delayed_events
    where ctid = any(array(select row_id from page where bytes_before < ${PAGE_BYTES}))
    returning *
  )
  select jsonb_agg(
    jsonb_build_object('name', name, 'event', event::text, 'size', size) order by due_at, seq
  ) into due_events from released;
  return json_build_object(
    'groupIds', case when due_events is not null then fan_out(bus_name, due_events) end,
    'nextDueIn', (
      select greatest(0, ceil(extract(epoch from due_at - clock_timestamp()) * 1000))
      from delayed_events where bus = bus_name order by due_at limit 1
    )
  );
end`,
};

/**
 * Sends a notification if the request has committed events, or if any of the watched transactions
 * has ended. Returns the ids of the transactions that have ended. First waits briefly for the end
 * of the transaction `awaited`, which is quicker and cheaper than polling for it.
 */
const ANNOUNCE: FunctionDefinition = {
  signature: 'announce(request jsonb) returns json',
  planning: 'any scan',
  body: `
declare
  ended text[];
begin
  if request ? 'awaited' then
    begin
      set local lock_timeout = '5ms';
      perform pg_advisory_xact_lock_shared(${transactionLock("(request->>'awaited')")});
      set local lock_timeout = 0;
    exception when lock_not_available then null;
    end;
  end if;
  ended := array(
    select id from jsonb_array_elements_text(request->'transactionIds') as id
    where pg_xact_status(id::xid8) is distinct from 'in progress'
  );
  if (request->>'hasCommitted')::boolean or cardinality(ended) > 0 then
    perform pg_notify(request->>'channel', request->>'payload');
  end if;
  return to_json(ended);
end`,
};

export const PUBLISHING_FUNCTIONS = [FAN_OUT, PUBLISH, RELEASE_DUE_EVENTS, ANNOUNCE];
