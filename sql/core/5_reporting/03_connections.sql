-- Keeps all reporting logins together to a part of Postgres's connections, so that the servers and `migrate` have
-- the rest. Postgres limits only one role at a time. One tenant's logins are held by the limit reporting_connections
-- when they are made, but most logins are idle, and so all tenants' together may ask for more than there is.
set local role rowfence_core;

-- Connections are kept in rounds: each tenant's oldest, then each one's second. The unconfirmed count as one tenant.
-- The rest are ended, and for five minutes their logins may have only what they kept.
-- Owner: rowfence_core.
create or replace function core.share_connections() returns void
language plpgsql as $$
declare
  room int := (select coalesce(reporting_connections, current_setting('max_connections')::int / 2) from core.settings);
  login record;
begin
  for login in
    select l.name, r.connection_limit from fence.logins l
    join core.reporting_logins r on (r.org_id, r.username) = (l.org_id, l.name::text collate "default")
    where l.limited_until < now() and l.made_in = current_database()
  loop
    if fence.limit_login(login.name, login.connection_limit) then
      update fence.logins set limited_until = null where name = login.name;
    end if;
  end loop;

  if (select count(*) from fence.reporting_connections()) <= room then
    return;
  end if;
  for login in
    with live as (
      select c.*, t.is_confirmed,
        row_number() over (partition by case when t.is_confirmed then t.id end order by started_at, pid) as round
      from fence.reporting_connections() c
      join fence.logins l on l.name = c.login and l.made_in = current_database()
      cross join core.tenant_of(l.org_id) t
    ), ranked as (
      select *, row_number() over (order by round, not is_confirmed, started_at, pid) <= room as is_kept from live)
    select ranked.login as name, count(*) filter (where is_kept)::int as kept,
      array_agg(pid) filter (where not is_kept) as ended
    from ranked group by 1 having not bool_and(is_kept)
  loop
    if not fence.limit_login(login.name, login.kept) then
      -- One of its own connections is in the way.
      perform fence.end_connections(login.name, true), fence.limit_login(login.name, login.kept);
    end if;
    perform fence.end_backends(login.name, login.ended);
    update fence.logins set limited_until = now() + interval '5 minutes' where name = login.name;
  end loop;
end
$$;

set local role rowfence_owner;
call fence.schedule('core.share_connections', '1 second');
