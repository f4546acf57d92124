-- A pass now serves a member's key too. It leaves the permissions to its standing, so that a change of a role
-- writes no pass, and keeps nobody from signing out. `migrate` fills the table again.
truncate core.passes;
-- It would be kept, with its old columns, if a DBA had granted it to someone.
drop view if exists core.due_passes;
alter table core.passes
  drop permissions cascade,
  alter session_id drop not null,
  add key_id uuid,
  add key_permissions text[],
  add constraint passes_one_kind check ((session_id is null) <> (key_id is null));

-- A caller who names no org finds one pass at most.
create unique index passes_one_default on core.passes (hash, login_name) where org_names[1] = '';
