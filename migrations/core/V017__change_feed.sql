-- How long the feed can be resumed from.
alter table core.settings add change_days integer not null default 7
  constraint settings_change_days_positive check (change_days > 0);

-- One entry for each version of a row that a statement made or ended. An update gives two.
create table core.change_log (
  -- The nil UUID for a table that belongs to no org.
  org_id uuid not null,
  transaction_id xid8 not null default pg_current_xact_id(),
  place bigint not null generated always as identity,
  created_at timestamptz not null default now(),
  -- Which transactions had committed when it was written.
  snapshot pg_snapshot not null default pg_current_snapshot(),
  -- An empty relation stands for every one, and a null version for every row.
  relation text not null,
  is_new boolean not null default true,
  version jsonb,
  constraint change_log_pkey primary key (org_id, transaction_id, place)
);

-- A new row of an audited table has an entry here already, which these make the change log's too.
alter table core.audit_contents add transaction_id xid8, add place bigint, add snapshot pg_snapshot;
create index audit_contents_by_transaction on core.audit_contents (org_id, transaction_id)
  where transaction_id is not null;

-- The tables whose new rows the feed takes from the audit log, and the columns that it leaves out.
create table fence.audited_feeds (
  entity text constraint audited_feeds_pkey primary key,
  relation text not null,
  left_out text[] not null
);

-- Encrypts cursors.
create table core.cursor_keys (
  id boolean not null default true constraint cursor_keys_pkey primary key constraint cursor_keys_one_row check (id),
  key text not null default replace(gen_random_uuid()::text || gen_random_uuid(), '-', '')
);
insert into core.cursor_keys default values;

-- Up to where a follower has read. A transaction that follows itself has read its own entries up to `own_place`.
create type fence.cursor as (org_id uuid, snapshot pg_snapshot, own_transaction xid8, own_place bigint);
-- A transaction after the cursor. Its moment is the place of its last entry, and the cursor's own moment is 0.
create type fence.commit as (transaction_id xid8, moment bigint, snapshot pg_snapshot);
-- One version of a row, and the moments at which it was in the caller's sight.
create type fence.sighting as (relation text, version jsonb, during int8range);
-- A moment at which the rows with this value in this column may have changed. An empty column stands for every row.
create type fence.probe as (column_name text, column_type text, value text, moment bigint);

-- How each audience's feed is worked out, in order. `migrate` writes it from the policies and the views.
create table fence.feed_steps (
  audience text not null,
  place int not null,
  kind text not null constraint feed_steps_kind_known check (kind in ('table', 'watch', 'list')),
  -- A table's name, or a list's path.
  name text not null,
  relation text not null,
  -- The lists that need this step.
  paths text[] not null,
  -- The earlier steps whose sightings it uses, and how a row of each leads to its own.
  inputs text[] not null,
  links jsonb not null,
  -- The earlier steps at which any change means that its rows must be read again.
  resets_on text[] not null,
  key_columns name[] not null,
  -- A column that holds the caller's party or member in every row that they see.
  owner_column name,
  read_permissions text[],
  -- SQL for its rows now, and at "the moment", which needs the preface. Null where that cannot be written.
  rows_now text,
  preface text not null,
  rows_then text,
  -- The tables and views whose definitions that SQL repeats, and their digest at the time.
  definitions text[] not null,
  digest text not null,
  constraint feed_steps_pkey primary key (audience, place)
);

create table fence.unfollowed_paths (path text constraint unfollowed_paths_pkey primary key, module text not null);

-- Which rows can change a function's answer. An empty relation says that none can.
create table fence.function_reads (
  signature text not null,
  relation text not null,
  module text not null,
  rule text not null,
  constraint function_reads_pkey primary key (signature, relation)
);
