-- A second factor.
alter table core.users add has_second_factor boolean not null default false;
alter table core.sessions add has_second_factor boolean not null default false;
alter table core.orgs add requires_second_factor boolean not null default false;

-- The server encrypts each secret with a key that the database never sees.
create table core.second_factors (
  user_id uuid constraint second_factors_pkey primary key
    constraint second_factors_user_fkey references core.users on delete cascade,
  secret bytea,
  -- One that is being enrolled. It counts for nothing until a code of it has been given.
  pending_secret bytea,
  -- The 30-second steps whose codes were used lately.
  used_steps bigint[] not null default '{}',
  recovery_hashes bytea[] not null default '{}'
);

-- Someone else has tried to get an account under this user's email.
create table core.rival_claims (
  user_id uuid constraint rival_claims_pkey primary key
    constraint rival_claims_user_fkey references core.users on delete cascade,
  -- That of the latest such sign-up. It never opens a session.
  password_hash text
);

-- Who made a sync key, which has no member.
alter table core.credentials add issuer_id uuid
  constraint credentials_issuer_fkey references core.users on delete set null;
create index credentials_by_issuer on core.credentials (issuer_id) where issuer_id is not null;

-- A hash of the email whose password the bucket's hits guessed at, so that a reset can find them.
alter table core.throttles add subject bytea;
create index throttles_by_subject on core.throttles (subject) where subject is not null;

-- Mail about an org, and about a change of email.
alter table core.outbox
  drop constraint outbox_kind_known,
  add about_org uuid constraint outbox_org_fkey references core.orgs on delete cascade,
  add other_email text;
alter table core.link_tokens
  add email text,
  -- An org's links move with it, so none of them may be a way into an account.
  add constraint link_tokens_invite_alone check (invite_org_id is null or kind = 'invite' and user_id is null);

-- The view core.invite_list gives the two new states, and OpenAPI takes their names from here.
alter table core.invites
  drop constraint invites_status_known,
  add constraint invites_status_known check (status in ('pending', 'accepted', 'revoked', 'expired', 'blocked'));

-- Closing and erasing.
alter table core.orgs
  add closed_at timestamptz,
  drop constraint orgs_status_known,
  add constraint orgs_status_known check (status in ('active', 'suspended', 'closed', 'erasing'));
create index orgs_closed on core.orgs (closed_at) where closed_at is not null;

alter table core.idempotency_keys add made_in uuid;

-- A row lasts for part of one transaction, and is never committed.
create table core.maintenance_proofs (
  hash bytea constraint maintenance_proofs_pkey primary key,
  maintained_org uuid not null
);

-- What fence.declare_personal declares.
create table fence.personal_columns (
  relation text not null,
  module text not null,
  -- The audit log's word for its rows, if it is audited.
  entity text,
  columns name[] not null,
  -- A row is a person's if this column holds their user id, one of their member ids or their email.
  owner_column name not null,
  deletes_row boolean not null,
  constraint personal_columns_pkey primary key (relation, owner_column)
);
