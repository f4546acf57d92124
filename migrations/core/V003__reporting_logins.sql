create table core.reporting_logins (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  member_id uuid not null,
  name varchar(200) not null constraint reporting_logins_name_given check (name ~ '\S'),
  -- Random, since anyone with a SQL login can list the names of all the others.
  username text not null,
  connection_limit integer not null constraint reporting_logins_limit_in_range check (connection_limit between 1 and 20),
  expires_at timestamptz,
  created_at timestamptz not null default now(),
  rotated_at timestamptz,
  constraint reporting_logins_pkey primary key (org_id, id),
  constraint reporting_logins_username_unique unique (org_id, username),
  constraint reporting_logins_member_fkey foreign key (org_id, member_id) references core.members
);
create index reporting_logins_by_member on core.reporting_logins (org_id, member_id);
