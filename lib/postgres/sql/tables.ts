/** The tables of format 1. docs/contributing/postgres-format.md describes them. */
export function createTablesSql(schema: string): string {
  const event = `name text not null,
  event json not null,
  size int not null`;
  // Rows live for milliseconds, so vacuum after a fixed number of deletions, whatever the size of a
  // backlog. Truncating a table would lock out publishers.
  const vacuumOften = `with (
  autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000,
  autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false
)`;
  return `
create table ${schema}.typed_events_format (
  version int not null,
  installation uuid not null default gen_random_uuid()
);
insert into ${schema}.typed_events_format (version) values (1);

create sequence ${schema}.event_seq;

create table ${schema}.consumer_groups (
  id int generated always as identity primary key,
  bus text not null,
  name text not null
);

create table ${schema}.subscriptions (
  id int generated always as identity primary key,
  bus text not null,
  group_id int not null,
  selector text not null,
  pattern text,
  has_adopted_backlog boolean not null default false,
  seen_at timestamptz not null default now()
);

create table ${schema}.outbox (
  group_id int not null,
  subscription_ids int[] not null,
  seq bigint not null,
  ${event},
  published_at timestamptz not null default clock_timestamp(),
  primary key (group_id, subscription_ids, seq)
) ${vacuumOften};

create table ${schema}.jobs (
  id bigint generated always as identity primary key,
  group_id int not null,
  subscription_ids int[] not null,
  ${event},
  published_at timestamptz not null,
  key text collate "C",
  run_at timestamptz,
  owner uuid,
  lease_until timestamptz,
  attempts int not null default 0,
  handler text,
  was_abandoned boolean not null default false
) ${vacuumOften};
create index jobs_by_run_at on ${schema}.jobs (group_id, run_at, id) where run_at is not null;
create index jobs_by_key on ${schema}.jobs (key, id) where key is not null;
create index jobs_leased on ${schema}.jobs (group_id) where lease_until is not null;

create table ${schema}.instances (
  id uuid primary key,
  bus text not null,
  is_startup_buffer boolean not null,
  expires_at timestamptz not null,
  subscription_ids int[] not null default '{}',
  subscribed_at timestamptz
);

create table ${schema}.broadcasts (
  instance_id uuid not null,
  is_new boolean not null default true,
  seq bigint not null,
  ${event},
  primary key (instance_id, is_new, seq)
) ${vacuumOften};

create table ${schema}.delayed_events (
  bus text not null,
  due_at timestamptz not null,
  seq bigint not null,
  ${event},
  primary key (bus, due_at, seq)
) ${vacuumOften};

create table ${schema}.dead_letters (
  id bigint generated always as identity primary key,
  bus text not null,
  group_id int,
  broadcast_seq bigint unique,
  ${event},
  attempts int not null,
  handler text,
  error text not null,
  failed_at timestamptz not null default now()
);

-- Whether a name or pattern selects an event. The prefix test spares most regular expressions,
-- of which a connection caches only 32.
create function ${schema}.selects(selector text, pattern text, name text) returns boolean
language sql immutable as $function$
  select case
    when pattern is null then selector = name
    when starts_with(name, rtrim(split_part(selector, '*', 1), '.')) then '.' || name ~ pattern
    else false
  end
$function$;

-- Runs one of the functions in a transaction of its own. The functions need READ COMMITTED,
-- whatever the database's default. The commit comes before the reply is sent, so that a client that
-- has stopped reading cannot hold a lock.
create procedure ${schema}.run(function_name text, request jsonb, inout reply text)
language plpgsql as $procedure$
begin
  commit;
  set transaction isolation level read committed;
  execute format('select ${schema}.%I($1)::text', function_name) into reply using request;
  commit;
end
$procedure$;`;
}
