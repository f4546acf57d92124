alter table core.settings add sign_up text not null default 'open'
  constraint settings_sign_up_known check (sign_up in ('open', 'invite', 'waitlist'));

create table core.waitlist (
  id uuid not null default fence.new_id() constraint waitlist_pkey primary key,
  email varchar(254) not null constraint waitlist_email_unique unique,
  name varchar(200),
  status text not null default 'waiting' constraint waitlist_status_known check (status in ('waiting', 'approved', 'joined')),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now()
);

-- A user as an OpenID Connect provider knows them.
create table core.identities (
  issuer text not null,
  subject text not null,
  user_id uuid not null constraint identities_user_fkey references core.users on delete cascade,
  has_verified_email boolean not null,
  created_at timestamptz not null default now(),
  constraint identities_pkey primary key (issuer, subject)
);
create index identities_by_user on core.identities (user_id);
