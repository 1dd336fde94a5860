// The database functions behind `status`, `deadLetters`, `redrive`, `discard` and `retire`.
import type { FunctionDefinition } from './define-function.js';
import { lockGroup } from './groups.js';
import { BATCH_ROWS, PAGE_BYTES, PAGE_EVENTS } from './paging.js';
import { LOCK_SUBSCRIPTIONS } from './subscriptions.js';

const STATUS: FunctionDefinition = {
  signature: 'status(request jsonb) returns json',
  planning: 'any scan',
  body: `
begin
  if current_setting('transaction_read_only')::boolean then
    raise exception 'the server is read-only';
  end if;
  return (
    with backlogs as (
      select group_id, count(*) as behind, 0 as pending, min(published_at) as oldest
      from outbox group by group_id
      union all
      select group_id, count(*) filter (where attempts = 0), count(*) filter (where attempts > 0),
        min(published_at)
      from jobs group by group_id
    ), subscribed as (
      select group_id, array_agg(selector order by selector collate "C") as selectors
      from subscriptions where bus = request->>'bus' group by group_id
    ), totals as (
      select g.name as "group", selectors,
        coalesce(sum(behind), 0) as behind, coalesce(sum(pending), 0) as pending,
        coalesce(ceil(extract(epoch from clock_timestamp() - min(oldest)) * 1000), 0) as "oldestAge"
      from subscribed join consumer_groups g on g.id = group_id left join backlogs using (group_id)
      group by g.name, selectors
    )
    select json_build_object(
      'length', coalesce(sum(behind + pending), 0)
        + (select count(*) from delayed_events where bus = request->>'bus'),
      'deadLetters', (select count(*) from dead_letters where bus = request->>'bus'),
      'groups', coalesce(json_agg(totals order by "group" collate "C"), '[]')
    ) from totals
  );
end`,
};

/** Returns one page of the dead letters that match a query, up to the id `until`. */
const LIST_DEAD_LETTERS: FunctionDefinition = {
  signature: 'list_dead_letters(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  until bigint := coalesce((request->>'until')::bigint, (select max(id) from dead_letters));
  wanted_group int := (
    select id from consumer_groups where bus = request->>'bus' and name = request->>'group'
  );
begin
  return (
    select json_build_object('until', until, 'letters', coalesce(json_agg(json_build_object(
      'id', id::text, 'name', name, 'attempts', attempts, 'handler', handler, 'error', error,
      'group', (select g.name from consumer_groups g where g.id = page.group_id),
      'event', case when (request->>'withEvents')::boolean then event::text end
    ) order by id), '[]'))
    from (
      select *, sum(size) over (order by id) - size as bytes_before from dead_letters
      where id > (request->>'after')::bigint and id <= until and bus = request->>'bus'
        and (not request ? 'group' or group_id = wanted_group)
        and (not request ? 'ids' or request->'ids' ? id::text)
      order by id limit least((request->>'limit')::bigint, ${PAGE_EVENTS})
    ) page
    where bytes_before < ${PAGE_BYTES}
  );
end`,
};

/** Sends dead letters again, except those whose group no longer listens. Returns their number. */
const REDRIVE: FunctionDefinition = {
  signature: 'redrive(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  letter record;
  matching int[];
  new_seq bigint;
  redriven int := 0;
begin
  for letter in
    select * from dead_letters
    where id = any(array(select jsonb_array_elements_text(request->'ids')::bigint))
    order by id for update
  loop
    new_seq := nextval('event_seq');
    if letter.group_id is null then
      insert into broadcasts (instance_id, seq, name, event, size)
      select id, new_seq, letter.name, letter.event, letter.size from instances
      where bus = letter.bus and not is_startup_buffer;
    else
      select array_agg(id order by id) into matching from subscriptions
      where group_id = letter.group_id and selects(selector, pattern, letter.name);
      continue when matching is null;
      insert into outbox (group_id, subscription_ids, seq, name, event, size)
      values (letter.group_id, matching, new_seq, letter.name, letter.event, letter.size);
    end if;
    delete from dead_letters where id = letter.id;
    redriven := redriven + 1;
  end loop;
  perform pg_notify(request->>'channel', request->>'payload');
  return to_json(redriven);
end`,
};

const DISCARD: FunctionDefinition = {
  signature: 'discard_dead_letters(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  deleted int;
begin
  delete from dead_letters
  where id = any(array(select jsonb_array_elements_text(request->'ids')::bigint));
  get diagnostics deleted = row_count;
  return to_json(deleted);
end`,
};

/**
 * Removes a group's subscriptions, and a batch of the events that no remaining subscription
 * matches. Returns the number of removed subscriptions, and whether to call the function again.
 */
const RETIRE: FunctionDefinition = {
  signature: 'retire(request jsonb) returns json',
  planning: 'index scans',
  body: `
declare
  this_group int := (
    select id from consumer_groups where bus = request->>'bus' and name = request->>'group'
  );
  remaining int[];
  removed int;
  deleted_events int;
  deleted_jobs int;
  keys text[];
begin
  if this_group is null then return json_build_object('removed', 0, 'hasMore', false); end if;
  ${LOCK_SUBSCRIPTIONS}
  ${lockGroup('this_group')}
  delete from subscriptions
  where group_id = this_group and selector = coalesce(request->>'selector', selector);
  get diagnostics removed = row_count;
  remaining := array(select id from subscriptions where group_id = this_group);

  delete from outbox where ctid = any(array(
    select ctid from outbox where group_id = this_group and not subscription_ids && remaining
    limit ${BATCH_ROWS}
  ));
  get diagnostics deleted_events = row_count;

  with deleted as (
    delete from jobs where ctid = any(array(
      select ctid from jobs where group_id = this_group and not subscription_ids && remaining
      limit ${BATCH_ROWS}
    ))
    returning key
  )
  select count(*), array_agg(distinct key) into deleted_jobs, keys from deleted;
  -- A deleted job may have been the oldest of its key, so let the next job of each key run.
  update jobs set run_at = clock_timestamp() where run_at is null and owner is null and id = any(array(
    select (select id from jobs j where j.key between k and k order by j.key, j.id limit 1)
    from unnest(keys) k
  ));
  return json_build_object(
    'removed', removed, 'hasMore', ${BATCH_ROWS} in (deleted_events, deleted_jobs)
  );
end`,
};

export const OPERATOR_FUNCTIONS = [STATUS, LIST_DEAD_LETTERS, REDRIVE, DISCARD, RETIRE];
