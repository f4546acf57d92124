-- The audit log. Only the trigger writes it: no audience has a grant to write or change it.
-- audit.view shows who did what and when. A record's contents need sight of that record as well.
call fence.declare_permission('audit.view', 'Read the audit log.');

call fence.protect('core.audit_log', audited => false, administrative => true, open_to => '{platform}',
  entity => 'audit_entry');
call fence.protect('core.audit_contents', audited => false, administrative => true, open_to => '{platform}');
-- A client never inserts here, so there is no key to note.
drop trigger zz_fence_note_key on core.audit_log;
drop trigger zz_fence_note_key on core.audit_contents;

-- Not even a definer function of a module may touch the log.
alter policy fence_owner on core.audit_log using (false);
alter policy fence_owner on core.audit_contents using (false);

create policy core on core.audit_log to rowfence_core using (true);
create policy core on core.audit_contents to rowfence_core using (true);
-- Retention and the erasure of an org remove entries. The erasure of a user changes those that name them.
grant update (actor_name, detail, address, user_agent) on core.audit_log to rowfence_core;
grant update (entity_name, before, after) on core.audit_contents to rowfence_core;
grant select, insert, delete on core.audit_log, core.audit_contents to rowfence_core;

-- The policies that a role meets for a command (r, a, w or d), as one condition.
create or replace function fence.condition_for(relation regclass, role name, command "char") returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select format('(%s) and %s',
    coalesce(string_agg(rule, ' or ' order by polname) filter (where polpermissive), 'false'),
    coalesce(string_agg(rule, ' and ' order by polname) filter (where not polpermissive), 'true'))
  from pg_policy, format('(%s)', fence.rule_text(polqual, polrelid)) as rule
  where polrelid = relation and polcmd in (command, '*') and polqual is not null
    and exists (select from unnest(polroles) as roles (id) where id = 0 or pg_has_role(role, id, 'usage'));
$$;

-- SECURITY DEFINER to read the declarations, which hold no tenant's data.
create or replace function fence.table_of(entity text, out relation regclass, out org_column name, out key_column name)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select to_regclass(relation), org_column, key_column from fence.tables t where t.entity = table_of.entity;
$$;

-- SECURITY DEFINER as above.
create or replace function fence.audited_tables()
returns table (entity text, relation regclass, org_column name, has_own_policy boolean)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
begin
  return query
  select t.entity, to_regclass(t.relation), t.org_column, exists (
    select from pg_policy
    where polrelid = 'core.audit_contents'::regclass and polname = 'instead_for_' || t.entity
      and not polpermissive and polcmd in ('r', '*') and polqual is not null
      and 'rowfence_staff'::regrole = any (polroles))
  from fence.tables t
  where exists (select from pg_trigger where (tgrelid, tgname) = (to_regclass(t.relation), 'fence_audit_insert'));
end
$$;

-- Whether the policies by which a role reads a table use no other column than this, and no other table.
create or replace function fence.tests_only(relation regclass, role name, column_name name) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin return not exists (
  select from pg_policy p
  where polrelid = relation and polcmd in ('r', '*')
    and exists (select from unnest(polroles) as roles (id) where id = 0 or pg_has_role(role, id, 'usage'))
    -- Postgres records no dependency for a whole row, which is column 0.
    and (strpos(polqual::text, ':varattno 0 ') > 0 or exists (
      select from pg_depend left join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
      where (classid, objid, refclassid, deptype) = ('pg_policy'::regclass, p.oid, 'pg_class'::regclass, 'n')
        and (refobjid, attname) is distinct from (relation, column_name))));
end
$$;

-- Runs as the reader, so the record's own policies answer. A deleted record is judged as it was.
-- With debug_print_plan, the reader would be shown each hidden version as a constant in a plan.
create or replace function core.sees_audited(entity_type text, version jsonb) returns boolean
language plpgsql stable cost 10000 set search_path = pg_catalog, pg_temp set debug_print_plan = off as $$
declare
  t record := fence.table_of(entity_type);
  key_columns name[] := fence.key_of(t.relation, t.org_column);
  is_seen boolean;
begin
  -- A secret column is in no entry, so the reader needs a grant on the others only.
  if has_table_privilege(t.relation, 'select') is not true and (
    select bool_and(has_column_privilege(t.relation, attnum, 'select'))
    from pg_attribute where attrelid = t.relation and attnum > 0 and version ? attname) is not true
  then
    return false;
  end if;
  version := jsonb_strip_nulls(version);
  execute format('select exists (select from %s where %s)', t.relation, (
    select string_agg(format('%I = ($1 ->> %L)::%s', attname, attname, format_type(atttypid, -1)), ' and ')
    from pg_attribute where attrelid = t.relation and attname = any (key_columns || t.org_column)))
  into is_seen using version;
  if not is_seen and exists (
    select from core.audit_log l
    where l.org_id = (version ->> t.org_column)::uuid
      and l.entity_id in (version ->> t.key_column, fence.key_text(version, key_columns))
      and l.action = sees_audited.entity_type || '_delete')
  then
    execute format('select %s from jsonb_populate_record(null::%s, $1) as %I',
                   fence.condition_for(t.relation, current_user, 'r'), t.relation,
                   (select relname from pg_class where oid = t.relation))
    into is_seen using version;
  end if;
  return is_seen is true;
end
$$;

-- For the reader's org: the entity types whose records need not be judged one by one, each with whether they are seen.
-- That is so where the table's policies ask only for the org. It is also so where a module has a restrictive policy of
-- its own on core.audit_contents, named `instead_for_` and the entity, which then decides.
create or replace function core.sight_by_entity() returns jsonb
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_administered();
  verdicts jsonb;
begin
  execute (
    select format('select jsonb_object_agg(entity, is_seen) from (values %s) as verdicts (entity, is_seen)',
      string_agg(format('(%L, %s)', entity, verdict), ', '))
    from fence.audited_tables(), lateral (select case
      when has_own_policy then 'true'
      when not has_any_column_privilege(relation, 'select') then 'false'
      when has_table_privilege(relation, 'select') and fence.tests_only(relation, current_user, org_column) then
        format('exists (select from (select $1 as %I) as %I where %s)', org_column,
          (select relname from pg_class where oid = relation), fence.condition_for(relation, current_user, 'r'))
      end offset 0) as verdicts (verdict)
    where verdict is not null)
  into verdicts using org;
  return jsonb_build_object(coalesce(org::text, ''), verdicts);
end
$$;

-- A stored row as the API spells it: camelCase keys, decimals as strings, and bytes in base64.
create or replace function core.as_api_json(entity_type text, version jsonb) returns jsonb
language sql stable strict set search_path = pg_catalog, pg_temp as $$
  select jsonb_object_agg(fence.camel_case(key),
    case when atttypid = 'numeric'::regtype then to_jsonb(value #>> '{}')
         when atttypid = 'bytea'::regtype and value #>> '{}' ~ '^\\x([0-9a-f]{2})*$'
           then to_jsonb(translate(encode((value #>> '{}')::bytea, 'base64'), E'\n', ''))
         else value end)
  from jsonb_each(version)
  left join pg_attribute on attrelid = (select relation from fence.table_of(entity_type)) and attname = key::name;
$$;

-- Another module may narrow this. Also see lending/18_audit.sql, for core.audit_log, and
-- lending/18_audit.sql, for core.audit_contents.
create policy read on core.audit_log for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('audit.view')));
create policy seen_record on core.audit_contents as restrictive to rowfence_staff
  using (coalesce(((select core.sight_by_entity()) #> array[org_id::text, entity_type])::boolean,
                  core.sees_audited(entity_type, coalesce(after, before))));
create policy read on core.audit_contents for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('audit.view')));

create policy platform_only on core.audit_log as restrictive to rowfence_platform
  using (org_id = '00000000-0000-0000-0000-000000000000' and (select fence.is_super_admin()));
create policy platform_only on core.audit_contents as restrictive to rowfence_platform
  using (org_id = '00000000-0000-0000-0000-000000000000' and (select fence.is_super_admin()));
create policy read_platform on core.audit_log for select to rowfence_platform using (true);
create policy read_platform on core.audit_contents for select to rowfence_platform using (true);

-- The aggregate keeps the planner from judging every record in the org to show one page. It also shows the planner
-- that the join changes no count, so a query that needs no contents leaves it out.
create or replace view core.audit with (security_invoker) as
select l.org_id, l.id, l.created_at, l.user_id, l.member_id, l.actor_name, l.action, l.entity_type, l.entity_id,
       c.entity_name, core.as_api_json(l.entity_type, c.before) as before,
         core.as_api_json(l.entity_type, c.after) as after,
       case when c.changed_fields is not null
         then array(select fence.camel_case(field) from unnest(c.changed_fields) as field) end as changed_fields,
       l.detail, l.address, l.user_agent, l.request_id
from core.audit_log l
left join lateral (
  select min(entity_name) as entity_name, (array_agg(before))[1] as before, (array_agg(after))[1] as after,
    min(changed_fields) as changed_fields
  from core.audit_contents c where (c.org_id, c.id) = (l.org_id, l.id)) c on true;

create or replace function core.audit_summary(
  inout user_id uuid, inout "from" timestamptz default now() - interval '30 days', inout "to" timestamptz default now(),
  out total bigint, out actions json)
language sql stable as $$
  select fence.require('audit.view');
  select $1, $2, $3, coalesce(sum(n), 0), coalesce(json_object_agg(action, n order by action), '{}')
  from (select action, count(*) as n from core.audit_log l
        where l.user_id = $1 and created_at between $2 and $3 group by action) counts;
$$;
comment on function core.audit_summary is 'Count a user''s actions over a period, by default the last 30 days.';

grant select on core.audit_log, core.audit_contents, core.audit to rowfence_staff, rowfence_platform;
grant execute on function fence.table_of, core.as_api_json to rowfence_staff, rowfence_platform;
grant execute on function
  fence.condition_for, fence.audited_tables, fence.tests_only, core.sees_audited, core.sight_by_entity,
  core.audit_summary
to rowfence_staff;

call fence.expose(
  'core.audit', 'staff', '/audit', base => 'core.audit_log', search => '{actor_name,action,entity_name,detail}');
call fence.expose('core.audit', 'platform', '/platform/audit', base => 'core.audit_log');
call fence.expose_function('core.audit_summary', 'staff', 'GET', '/audit/summary');

comment on view core.audit is
  'A change or a refusal. The name, before, after and changed fields are null unless the reader can see the record.';
comment on column core.audit_log.detail is 'For a refusal: the route, and the reason.';

set local role rowfence_core;

-- A refusal's own transaction rolls back, so the server reports it afterwards. Only the auth login
-- may, or an audience could forge entries. Someone outside any org is logged with the platform.
-- Owner: rowfence_core.
create or replace function core.log_refusal(action text, entity_type text, entity_id text, detail text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
  who text := coalesce(caller.user_id, caller.key_id);
begin
  if who is null or core.throttle('refusals of ' || who, 100, '1 hour') > 0 then
    return;
  elsif caller.administered_org_id is null and core.throttle('refusals of outsiders', 500, '1 hour') > 0 then
    return;
  end if;
  perform core.write_audit_entry(core.audit_header(coalesce(caller.administered_org_id,
    '00000000-0000-0000-0000-000000000000')),
    action, entity_type, left(entity_id, 100), detail => left(detail, 500));
end
$$;
grant execute on function core.log_refusal to rowfence_auth;
