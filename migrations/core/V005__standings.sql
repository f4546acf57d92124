-- Every statement looks its caller up several times, so the answer is kept ready.
alter table core.users no force row level security;
alter table core.sessions no force row level security;
alter table core.credentials no force row level security;
alter table core.members no force row level security;
alter table fence.logins no force row level security;

-- One row for each active member of an active org. Triggers keep it, and `migrate` fills it.
create table core.standings (
  org_id uuid not null,
  member_id uuid not null,
  user_id uuid not null,
  party_id uuid,
  audience text not null,
  -- What fence.org may be: empty, the slug or the id.
  org_names text[] not null,
  permissions text[] not null,
  constraint standings_pkey primary key (org_id, member_id),
  constraint standings_member_fkey foreign key (org_id, member_id) references core.members on delete cascade
);
create index standings_by_user on core.standings (user_id);

alter table core.users add constraint users_state_unique unique (id, status, is_super_admin);
alter table core.sessions add constraint sessions_state_unique unique (id, user_id, expires_at);
alter table fence.logins add constraint logins_state_unique unique (name, role_oid, kind);

-- A session has all of its passes or none.
alter table core.credentials add has_passes boolean not null default true;

-- One row for each session, each standing of its user, and each API login. A standing is replaced and
-- never updated, so the foreign keys let no pass outlive anything that it copies, at any isolation level.
create table core.passes (
  hash bytea not null,
  session_id uuid not null,
  expires_at timestamptz not null,
  user_status text not null,
  is_super_admin boolean not null,
  login_name name not null,
  login_oid oid not null,
  login_kind text not null,
  org_id uuid not null,
  member_id uuid not null,
  user_id uuid not null,
  party_id uuid,
  audience text not null,
  org_names text[] not null,
  permissions text[] not null,
  constraint passes_pkey primary key (hash, org_id, login_name),
  constraint passes_credential_fkey foreign key (hash) references core.credentials on delete cascade,
  constraint passes_standing_fkey foreign key (org_id, member_id) references core.standings on delete cascade,
  constraint passes_session_fkey foreign key (session_id, user_id, expires_at)
    references core.sessions (id, user_id, expires_at) on update cascade on delete cascade,
  constraint passes_user_fkey foreign key (user_id, user_status, is_super_admin)
    references core.users (id, status, is_super_admin) on update cascade on delete cascade,
  constraint passes_login_fkey foreign key (login_name, login_oid, login_kind)
    references fence.logins (name, role_oid, kind) on update cascade on delete cascade
);
create index passes_in_force on core.passes (hash) where user_status = 'active' and login_kind = 'api';
create index passes_by_member on core.passes (org_id, member_id);
create index passes_by_user on core.passes (user_id, session_id);
create index passes_by_login on core.passes (login_oid);

alter table core.users force row level security;
alter table core.sessions force row level security;
alter table core.credentials force row level security;
alter table core.members force row level security;
alter table fence.logins force row level security;
