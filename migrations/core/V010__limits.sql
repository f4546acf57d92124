-- What modules declare.
create table fence.limits (
  name text constraint limits_pkey primary key constraint limits_name_form check (name ~ '^[a-z][a-z0-9_]{0,59}$'),
  module text not null,
  description text not null,
  -- Null is no limit.
  standard bigint,
  unconfirmed bigint,
  -- For a limit on what happens, and not on what is kept: how long each use counts.
  period interval,
  per_owner boolean not null
);

create table fence.meters (
  relation text not null,
  limit_name text not null,
  module text not null,
  org_column name not null,
  amount text not null,
  constraint meters_pkey primary key (relation, limit_name)
);

-- The operator's choices, in place of the declared values. Null is no limit.
create table core.platform_limits (
  name text not null,
  is_for_unconfirmed boolean not null,
  most bigint,
  constraint platform_limits_pkey primary key (name, is_for_unconfirmed)
);

create table core.org_limits (
  org_id uuid not null,
  name text not null,
  most bigint,
  constraint org_limits_pkey primary key (org_id, name)
);

-- An org's use of a limit is the sum of its rows. A foreign key would have each writer lock the org's row.
create table core.usage (
  org_id uuid not null,
  name text not null,
  id uuid not null default fence.new_id(),
  amount bigint not null,
  expires_at timestamptz not null default 'infinity',
  constraint usage_pkey primary key (org_id, name, id)
);

-- Only the locks of these rows are used.
create table core.limit_locks (
  holder uuid not null,
  name text not null,
  constraint limit_locks_pkey primary key (holder, name)
);

create table core.limit_state (
  id boolean not null default true constraint limit_state_pkey primary key constraint limit_state_one_row check (id),
  -- An org or a user from before this time has the standard limits, confirmed or not.
  introduced_at timestamptz not null default now(),
  -- The limits that have been in force.
  known text[] not null default '{}',
  -- It grows with each change, so that servers read the limits again.
  version bigint not null default 0
);
insert into core.limit_state default values;

-- Null is half of max_connections.
alter table core.settings add reporting_connections integer;
-- Until then a reporting login may have fewer connections than it asked for.
alter table fence.logins add limited_until timestamptz;

-- Mail goes out by priority, and within one its senders take turns. What waits already is the last to go.
alter table core.outbox
  add priority smallint not null default 3,
  add sender text not null default '',
  add turn bigint not null default 0;
create index outbox_in_order on core.outbox (priority, turn, id);
create index outbox_by_sender on core.outbox (sender, priority, turn);
create index outbox_by_invite on core.outbox (invite_org_id, invite_id);
