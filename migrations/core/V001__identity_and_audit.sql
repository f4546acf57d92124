create schema fence;
create schema core;

-- A version 7 UUID, with the fraction of the millisecond in the next twelve bits so that ids
-- made in one millisecond keep their order. It lives here because column defaults need it.
create function fence.new_id() returns uuid
language plpgsql volatile parallel safe as $$
declare
  micros bigint := pg_catalog.date_part('epoch', pg_catalog.clock_timestamp()) * 1000000;
begin
  return pg_catalog.encode(
    pg_catalog.int8send((micros / 1000 << 16) | 28672 | (micros % 1000 * 4096 / 1000))
      || pg_catalog.substr(pg_catalog.uuid_send(pg_catalog.gen_random_uuid()), 9),
    'hex');
end
$$;

-- What modules declare.

create table fence.audiences (
  name text constraint audiences_pkey primary key
    constraint audiences_name_form check (name ~ '^[a-z][a-z0-9_]{0,39}$' and name !~ '_write$'),
  kind text not null constraint audiences_kind_known
    check (kind in ('staff', 'party', 'member', 'sync', 'user', 'platform', 'guest')),
  read_role name not null,
  write_role name not null
);

create table fence.tables (
  relation text constraint tables_pkey primary key,
  module text not null,
  org_column name not null,
  key_column name not null,
  entity text not null constraint tables_entity_unique unique,
  administrative boolean not null,
  open_to text[] not null,
  -- The table that holds its files' bytes, if it keeps files.
  chunks text
);

create table fence.resources (
  path text constraint resources_pkey primary key
    constraint resources_path_form check (path ~ '^(/[a-z0-9][a-z0-9_-]*)+$'),
  module text not null,
  audience text not null constraint resources_audience_fkey references fence.audiences,
  relation text not null,
  base text not null,
  key_column name not null,
  sort text,
  page_size int not null constraint resources_page_size_in_range check (page_size between 1 and 1000),
  search text[],
  verbs text[] not null constraint resources_verbs_known
    check (verbs <@ '{read,create,update,delete}'),
  read_permissions text[],
  grants text,
  grant_column name
);

create table fence.functions (
  method text constraint functions_method_known check (method in ('GET', 'POST', 'PUT', 'DELETE')),
  path text constraint functions_path_form check (path ~ '^(/([a-z0-9][a-z0-9_-]*|\{id\}))+$'),
  module text not null,
  audience text not null constraint functions_audience_fkey references fence.audiences,
  signature text not null,
  answers_with text,
  creates boolean not null,
  issues_credential boolean not null,
  reader text,
  constraint functions_pkey primary key (method, path)
);

-- Background work. Whichever server locks a due row does it.
create table fence.chores (
  function text constraint chores_pkey primary key,
  module text not null,
  every interval not null,
  due_at timestamptz not null
);

-- What `rowfence verify` holds the policies to.
create table fence.claims (
  relation text not null,
  audience text not null,
  verb text not null constraint claims_verb_known check (verb in ('see', 'create')),
  module text not null,
  rule text not null,
  meaning text not null,
  constraint claims_pkey primary key (relation, audience, verb, meaning)
);

create table core.permissions (
  key text constraint permissions_pkey primary key
    constraint permissions_key_form check (key ~ '^[a-z][a-z0-9_]*(\.[a-z][a-z0-9_]*)+$'),
  module text not null,
  description text not null,
  audiences text[] not null
);

create table core.role_templates (
  name text constraint role_templates_pkey primary key,
  module text not null,
  audience text not null constraint role_templates_audience_fkey references fence.audiences,
  display_name text not null,
  description text not null,
  -- Null stands for every permission of the audience.
  permissions text[]
);

-- Who may connect.

create table fence.logins (
  name name constraint logins_pkey primary key,
  role_oid oid not null,
  kind text not null constraint logins_kind_known check (kind in ('api', 'auth', 'reporting', 'retired')),
  -- For a reporting login. Roles are cluster-wide, so a copy of this database must leave them alone.
  org_id uuid,
  made_in name
);

-- People. These tables are global: a user belongs to no org.

create table core.users (
  id uuid not null default fence.new_id() constraint users_pkey primary key,
  email varchar(254) not null constraint users_email_unique unique,
  name varchar(200) not null,
  status text not null default 'active'
    constraint users_status_known check (status in ('active', 'suspended')),
  is_super_admin boolean not null default false,
  email_verified_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now()
);

create table core.passwords (
  user_id uuid constraint passwords_pkey primary key
    constraint passwords_user_fkey references core.users on delete cascade,
  hash text not null
);

create table core.sessions (
  id uuid not null default fence.new_id() constraint sessions_pkey primary key,
  user_id uuid not null constraint sessions_user_fkey references core.users on delete cascade,
  address text,
  user_agent text,
  created_at timestamptz not null default now(),
  expires_at timestamptz not null
);
create index sessions_by_user on core.sessions (user_id);

create table core.throttles (
  bucket bytea constraint throttles_pkey primary key,
  hits timestamptz[] not null,
  expires_at timestamptz not null
);

-- Orgs.

create table core.orgs (
  id uuid not null default fence.new_id() constraint orgs_pkey primary key,
  slug varchar(63) not null constraint orgs_slug_unique unique
    constraint orgs_slug_form check (
      slug ~ '^[a-z0-9]+(-[a-z0-9]+)*$' and slug !~ '^[0-9a-f-]{36}$' and slug <> 'invites'),
  name varchar(200) not null constraint orgs_name_given check (name ~ '\S'),
  status text not null default 'active'
    constraint orgs_status_known check (status in ('active', 'suspended')),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now()
);

create table core.parties (
  org_id uuid not null constraint parties_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  audience text not null constraint parties_audience_fkey references fence.audiences,
  name varchar(200) not null,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint parties_pkey primary key (org_id, id),
  constraint parties_audience_unique unique (org_id, id, audience)
);

create table core.members (
  org_id uuid not null constraint members_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  user_id uuid constraint members_user_fkey references core.users on delete set null,
  audience text not null constraint members_audience_fkey references fence.audiences,
  party_id uuid,
  name varchar(200) not null constraint members_name_given check (name ~ '\S'),
  email varchar(254) not null,
  status text not null default 'active'
    constraint members_status_known check (status in ('active', 'suspended', 'removed')),
  permissions text[] not null default '{}',
  attributes jsonb not null default '{}' constraint members_attributes_form
    check (jsonb_typeof(attributes) = 'object' and length(attributes::text) <= 16384),
  external_id varchar(200),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint members_pkey primary key (org_id, id),
  constraint members_audience_unique unique (org_id, id, audience),
  constraint members_user_unique unique (org_id, user_id),
  constraint members_external_id_unique unique (org_id, external_id),
  constraint members_party_given check (status = 'removed' or (audience = 'staff') = (party_id is null)),
  constraint members_party_fkey foreign key (org_id, party_id, audience)
    references core.parties (org_id, id, audience)
);
-- The resolver starts from the user, before it knows an org.
create index members_by_user on core.members (user_id);
create index members_by_name on core.members (org_id, name, id);
create index members_by_party on core.members (org_id, party_id, name, id);
create index parties_by_name on core.parties (org_id, name, id);

create table core.roles (
  org_id uuid not null constraint roles_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  audience text not null default 'staff' constraint roles_audience_fkey references fence.audiences,
  name varchar(100) not null constraint roles_name_given check (name ~ '\S'),
  display_name varchar(200),
  description varchar(2000),
  permissions text[] not null default '{}',
  is_system boolean not null default false,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint roles_pkey primary key (org_id, id),
  constraint roles_audience_unique unique (org_id, id, audience),
  constraint roles_name_unique unique (org_id, name)
);

-- The audience is in both foreign keys, so a party's member can never hold a staff role.
create table core.member_roles (
  org_id uuid not null,
  member_id uuid not null,
  role_id uuid not null,
  audience text not null,
  constraint member_roles_pkey primary key (org_id, member_id, role_id),
  constraint member_roles_member_fkey foreign key (org_id, member_id, audience)
    references core.members (org_id, id, audience) on delete cascade,
  constraint member_roles_role_fkey foreign key (org_id, role_id, audience)
    references core.roles (org_id, id, audience) on delete cascade
);
create index member_roles_by_role on core.member_roles (org_id, role_id);

-- A key with no member is a sync key. Null permissions stand for all that the member holds.
create table core.api_keys (
  org_id uuid not null constraint api_keys_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  member_id uuid,
  kind text not null
    generated always as (case when member_id is null then 'sync' else 'member' end) stored,
  name varchar(200) not null constraint api_keys_name_given check (name ~ '\S'),
  permissions text[],
  expires_at timestamptz,
  created_at timestamptz not null default now(),
  constraint api_keys_pkey primary key (org_id, id),
  constraint api_keys_sync_permissions_given check (member_id is not null or permissions is not null),
  constraint api_keys_member_fkey foreign key (org_id, member_id)
    references core.members on delete cascade
);
create index api_keys_by_member on core.api_keys (org_id, member_id);

-- The hash of each proof, apart from the sessions and keys that their holders may list.
create table core.credentials (
  hash bytea constraint credentials_pkey primary key,
  session_id uuid constraint credentials_session_fkey references core.sessions on delete cascade,
  key_org_id uuid,
  key_id uuid,
  constraint credentials_one_kind check ((session_id is null) <> (key_id is null)),
  constraint credentials_key_fkey foreign key (key_org_id, key_id)
    references core.api_keys match full on delete cascade
);
create index credentials_by_session on core.credentials (session_id);
create index credentials_by_key on core.credentials (key_org_id, key_id);

create table core.idempotency_keys (
  -- A hash of the caller, their org and the key, so one caller's key means nothing to another.
  scope bytea constraint idempotency_keys_pkey primary key,
  fingerprint text not null,
  outcome text,
  created_at timestamptz not null default now()
);

-- The audit log. Entries about the platform itself have the nil UUID as their org.

create table core.audit_log (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  created_at timestamptz not null default clock_timestamp(),
  user_id uuid,
  member_id uuid,
  actor_name text not null,
  action text not null,
  entity_type text not null,
  entity_id text,
  -- The record whose sight a module may require for this entry.
  subject_id uuid,
  detail text,
  address text,
  user_agent text,
  request_id text,
  constraint audit_log_pkey primary key (org_id, id)
);
create index audit_log_by_entity on core.audit_log (org_id, entity_id, id);
create index audit_log_by_user on core.audit_log (org_id, user_id, id);

-- A record's contents sit apart from the entry, because fewer people may read them.
create table core.audit_contents (
  org_id uuid not null,
  id uuid not null,
  entity_type text not null,
  entity_name text,
  before jsonb,
  after jsonb,
  changed_fields text[],
  constraint audit_contents_pkey primary key (org_id, id)
);
