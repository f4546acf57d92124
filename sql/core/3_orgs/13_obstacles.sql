-- Tells those who belong to an org why they cannot reach it: in an error, and by mail when that changes. Nothing
-- here decides access. Anyone who does not belong learns nothing.
set local role rowfence_core;

-- The code of what keeps this member out, else null.
-- Owner: rowfence_core.
create or replace function core.obstacle(org core.orgs, member_status text, has_second_factor boolean) returns text
language sql immutable as $$
  select case when org.status = 'suspended' then 'org_suspended' when org.status <> 'active' then 'org_closed'
              when member_status = 'suspended' then 'member_suspended'
              when org.requires_second_factor and not has_second_factor then 'second_factor_required' end;
$$;

-- Owner: rowfence_core.
create or replace function core.describe_obstacle(code text, org core.orgs) returns text
language sql stable as $$
  select case code
    when 'account_suspended' then 'This account is suspended. Ask the operator of this service.'
    when 'org_suspended' then format('%s is suspended. Ask the operator of this service.', org.name)
    when 'org_closed' then format('%s is closed.', org.name) || case when org.status = 'closed' then
      format(' An owner can restore it until %s UTC.',
             to_char(core.erasure_time(org) at time zone 'UTC', 'YYYY-MM-DD HH24:MI')) else '' end
    when 'member_suspended' then format('Your membership of %s is suspended. Ask one of its administrators.', org.name)
    when 'second_factor_required' then format('%s requires a second factor. Enrol on your dashboard, or with '
      'POST /api/v1/auth/totp. If you have one, sign in again with it.', org.name) end;
$$;

-- Raises, unless the code is null.
-- Owner: rowfence_core.
create or replace function core.fail_blocked(code text, org core.orgs default null) returns void
language sql as $$
  select fence.fail(403, code, core.describe_obstacle(code, org)) where code is not null;
$$;

-- For a proof that gives no caller. Raises if it is a live credential of someone who is blocked.
-- Owner: rowfence_core.
create or replace function core.explain_credential() returns void
language sql stable as $$
  select core.fail_blocked(
    case when u.status = 'suspended' then 'account_suspended'
         else core.obstacle(o, m.status, u.has_second_factor is not false) end, o)
  from core.credentials c
  left join core.sessions n on n.id = c.session_id
  left join core.api_keys k on (k.org_id, k.id) = (c.key_org_id, c.key_id)
  left join core.orgs o on o.id = k.org_id
  left join core.members m on (m.org_id, m.id) = (k.org_id, k.member_id)
  left join core.users u on u.id = coalesce(n.user_id, m.user_id)
  where c.hash = fence.hash_proof(current_setting('fence.proof', true))
    and coalesce(n.expires_at, k.expires_at, 'infinity') > statement_timestamp();
$$;

-- For a session that has no org. Raises if it is blocked from the one that it names, or from its only ones.
-- Owner: rowfence_core.
create or replace function core.explain_missing_org(session uuid) returns void
language sql stable as $$
  select core.fail_blocked(code, org) from (
    select core.obstacle(o, m.status, n.has_second_factor) as code, o as org
    from core.sessions n join core.users u on u.id = n.user_id
    cross join lower(coalesce(current_setting('fence.org', true), '')) as wanted
    cross join lateral (select org_id, status from core.members
                        where user_id = u.id and status <> 'removed'
                          and (wanted = '' or org_id = fence.org_named(wanted))
                        union all
                        select fence.org_named(wanted), 'active' where u.is_super_admin) m
    join core.orgs o on o.id = m.org_id
    where n.id = session order by code nulls first limit 1) as first_found;
$$;

-- SECURITY DEFINER because the outbox is global.
-- Owner: rowfence_core.
create or replace function core.mail_new_status() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  event text := case new.status when 'active' then 'restored' else new.status end;
begin
  if tg_table_name = 'users' then
    perform core.notify(new.id, 'account_' || event);
  elsif tg_table_name = 'members' then
    perform core.notify(new.user_id, 'member_' || event, new.org_id) where new.user_id is not null;
  else
    perform core.notify(user_id, 'org_' || event, new.id) from core.members
    where org_id = new.id and status = 'active' and user_id is not null;
  end if;
  return null;
end
$$;
grant execute on function core.mail_new_status to rowfence_owner;

set local role rowfence_owner;

create trigger mail_new_status after update on core.users for each row
  when (new.status <> old.status) execute function core.mail_new_status();
create trigger mail_new_status after update on core.members for each row
  when (new.status <> old.status and new.status <> 'removed') execute function core.mail_new_status();
create trigger mail_new_status after update on core.orgs for each row
  when (new.status <> old.status and new.status <> 'erasing') execute function core.mail_new_status();
