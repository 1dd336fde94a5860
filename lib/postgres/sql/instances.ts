// The database functions that deliver every event to every running instance.
import type { FunctionDefinition } from './define-function.js';
import { BATCH_ROWS, PAGE_BYTES } from './paging.js';

/** How long the events of an instance are kept after its last heartbeat. */
export const INSTANCE_LIFETIME_MINUTES = 5;

/** Registers an instance, or renews the registration. Returns whether it was already registered. */
const REGISTER_INSTANCE: FunctionDefinition = {
  signature: 'register_instance(request jsonb) returns json',
  planning: 'any scan',
  body: `
declare
  expiry timestamptz := now() + interval '${INSTANCE_LIFETIME_MINUTES} minutes';
begin
  update instances set expires_at = expiry where id = (request->>'instance')::uuid;
  if found then return to_json(true); end if;
  insert into instances (id, bus, is_startup_buffer, expires_at) values (
    (request->>'instance')::uuid, request->>'bus', (request->>'isStartupBuffer')::boolean, expiry
  );
  return to_json(false);
end`,
};

/**
 * Removes the given instances, and on request the expired instances. Then deletes a batch of the
 * events that no instance will read. Returns whether more such events may remain.
 */
const REMOVE_INSTANCES: FunctionDefinition = {
  signature: 'remove_instances(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  deleted int;
begin
  delete from instances where id = any(array(
    select id from instances
    where request->'instances' ? id::text
      or ((request->>'removeExpired')::boolean and expires_at < now())
    for update skip locked
  ));
  -- Finds the distinct instance ids with one index probe each (a loose index scan).
  with recursive readers as (
    (select instance_id from broadcasts order by instance_id limit 1)
    union all
    select following.instance_id from readers, lateral (
      select instance_id from broadcasts where instance_id > readers.instance_id
      order by instance_id limit 1
    ) following
  )
  delete from broadcasts where ctid = any(array(
    select unread.row_id
    from (select instance_id from readers except select id from instances) removed, lateral (
      select ctid as row_id from broadcasts where instance_id = removed.instance_id
      limit ${BATCH_ROWS} for update skip locked
    ) unread
    limit ${BATCH_ROWS}
  ));
  get diagnostics deleted = row_count;
  return to_json(deleted = ${BATCH_ROWS});
end`,
};

/**
 * Acknowledges the previous page of an instance's events, and returns the next page. An event is
 * deleted only when the next request acknowledges it, so a lost reply loses nothing.
 */
const READ_BROADCASTS: FunctionDefinition = {
  signature: 'read_broadcasts(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  this_instance uuid := request->>'instance';
  item record;
begin
  for item in
    select * from jsonb_to_recordset(request->'received')
      as r(seq bigint, "isNew" boolean, "awaitsListeners" boolean, error text)
    where "awaitsListeners" or error is not null
  loop
    if item."awaitsListeners" then
      update broadcasts set is_new = false
      where instance_id = this_instance and is_new = true and seq = item.seq;
    else
      -- Every instance finds the same fault, and only the first adds a dead letter.
      insert into dead_letters (bus, broadcast_seq, name, event, size, attempts, error)
      select request->>'bus', seq, name, event, size, 1, item.error from broadcasts
      where instance_id = this_instance and is_new = item."isNew" and seq = item.seq
      on conflict do nothing;
    end if;
  end loop;
  delete from broadcasts where ctid = any(array(
    select (
      select ctid from broadcasts b
      where b.instance_id = this_instance and b.is_new = r."isNew" and b.seq = r.seq
    )
    from jsonb_to_recordset(request->'received')
      as r(seq bigint, "isNew" boolean, "awaitsListeners" boolean)
    where "awaitsListeners" is not true
  ));
  return (
    select coalesce(json_agg(json_build_object(
      'seq', seq, 'isNew', is_new, 'name', name, 'event', event::text, 'size', size
    ) order by is_new, seq), '[]')
    from (
      select *, sum(size) over (order by is_new, seq) - size as bytes_before from broadcasts
      where instance_id = this_instance and is_new >= (request->>'onlyNew')::boolean
      order by is_new, seq limit (request->>'limit')::int
    ) page
    where bytes_before < ${PAGE_BYTES}
  );
end`,
};

export const INSTANCE_FUNCTIONS = [REGISTER_INSTANCE, REMOVE_INSTANCES, READ_BROADCASTS];
