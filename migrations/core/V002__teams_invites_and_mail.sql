-- The operator's choices that SQL enforces. One row.
create table core.settings (
  id boolean not null default true constraint settings_pkey primary key constraint settings_one_row check (id),
  org_creation boolean not null default true,
  require_verified_email boolean not null default false,
  -- How long things are kept. Null is for ever.
  idempotency_hours integer not null default 24,
  analytics_days integer default 730,
  audit_days integer
);
insert into core.settings default values;

create table core.teams (
  org_id uuid not null constraint teams_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null constraint teams_name_given check (name ~ '\S'),
  description varchar(2000),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint teams_pkey primary key (org_id, id),
  constraint teams_name_unique unique (org_id, name)
);

create table core.team_members (
  org_id uuid not null,
  team_id uuid not null,
  member_id uuid not null,
  is_manager boolean not null default false,
  constraint team_members_pkey primary key (org_id, team_id, member_id),
  constraint team_members_team_fkey foreign key (org_id, team_id) references core.teams on delete cascade,
  constraint team_members_member_fkey foreign key (org_id, member_id) references core.members on delete cascade
);
create index team_members_by_member on core.team_members (org_id, member_id);

create table core.invites (
  org_id uuid not null constraint invites_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  email varchar(254) not null,
  audience text not null constraint invites_audience_fkey references fence.audiences,
  party_id uuid,
  role_ids uuid[] not null default '{}',
  status text not null default 'pending'
    constraint invites_status_known check (status in ('pending', 'accepted', 'revoked')),
  -- Whose ceiling the roles must stay under.
  invited_by uuid constraint invites_inviter_fkey references core.users on delete set null,
  -- Set when the invite only links an account to a mirrored member.
  member_id uuid,
  expires_at timestamptz not null default now() + interval '7 days',
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint invites_pkey primary key (org_id, id),
  constraint invites_party_given check ((audience = 'staff') = (party_id is null)),
  constraint invites_party_fkey foreign key (org_id, party_id, audience)
    references core.parties (org_id, id, audience) on delete cascade,
  constraint invites_member_fkey foreign key (org_id, member_id) references core.members on delete cascade
);
create index invites_by_party on core.invites (org_id, party_id);
create index invites_by_email on core.invites (org_id, email);
-- A user's dashboard starts from their email, before it knows an org.
create index invites_pending on core.invites (email) where status = 'pending';

-- Mail waits here without its link. The token is made when the mail is sent, so none is ever stored.
create table core.outbox (
  id uuid not null default fence.new_id() constraint outbox_pkey primary key,
  kind text not null constraint outbox_kind_known check (kind in ('invite', 'verify', 'reset', 'approval')),
  -- For someone who has neither an account nor an invite.
  recipient text,
  user_id uuid constraint outbox_user_fkey references core.users on delete cascade,
  invite_org_id uuid,
  invite_id uuid,
  attempts int not null default 0,
  next_attempt_at timestamptz not null default now(),
  constraint outbox_invite_fkey foreign key (invite_org_id, invite_id)
    references core.invites match full on delete cascade
);
create index outbox_by_time on core.outbox (next_attempt_at);

create table core.link_tokens (
  hash bytea constraint link_tokens_pkey primary key,
  kind text not null,
  user_id uuid constraint link_tokens_user_fkey references core.users on delete cascade,
  invite_org_id uuid,
  invite_id uuid,
  expires_at timestamptz not null,
  constraint link_tokens_invite_fkey foreign key (invite_org_id, invite_id)
    references core.invites match full on delete cascade
);
create index link_tokens_by_user on core.link_tokens (user_id);
create index link_tokens_by_invite on core.link_tokens (invite_org_id, invite_id);

create index members_by_email on core.members (org_id, email);
