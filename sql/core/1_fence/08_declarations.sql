-- What a module declares besides its tables: audiences, permissions and default roles.

-- Declarations describe the schema and hold no tenant's data.
do $$
declare
  relation regclass;
begin
  foreach relation in array
    '{fence.audiences, fence.tables, fence.resources, fence.functions, fence.claims, fence.chores,
                              fence.logins, fence.declared_references, fence.shared_tables, fence.kept_logins,
                              fence.personal_columns, fence.limits, fence.meters, fence.annotations,
                              fence.search_indexes, fence.waivers, fence.fixtures, fence.test_transactions,
                              fence.labels, fence.hints, fence.lone_functions, fence.feed_steps,
                              fence.unfollowed_paths, fence.function_reads, fence.audited_feeds,
                              fence.grant_tables, core.permissions, core.role_templates}'::regclass[]
  loop
    call fence.seal(relation);
    execute format('create policy declarations on %s to rowfence_owner, rowfence_core using (true)', relation);
    execute format('grant select on %s to rowfence_core', relation);
  end loop;
end
$$;
create policy feed on fence.feed_steps for select to rowfence__feed using (true);
grant select on fence.feed_steps to rowfence__feed;
-- rowfence_core records when each scheduled job is next due.
grant update on fence.chores to rowfence_core;
-- rowfence_core registers and removes reporting logins.
grant insert, update, delete on fence.logins to rowfence_core;

create or replace procedure fence.declare_audience(name text, kind text default 'party')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  has_members boolean := kind in ('staff', 'party');
  reader text := 'rowfence_' || name;
  writer text := reader || case when has_members or kind = 'member' then '_write' else '' end;
  wanted record;
begin
  if name in ('owner', 'core', 'any', 'api', 'auth', 'logins', 'inspector', 'trigger') or name like 'report\_%'
     or exists (select from fence.audiences a
       where a.name = declare_audience.name and a.kind <> declare_audience.kind) then
    raise 'the name % is taken, and cannot be that of a new audience', name;
  end if;
  insert into fence.audiences values (name, kind, reader, writer) on conflict do nothing;

  -- Only the migrating login has CREATEROLE.
  set local role none;
  for wanted in select distinct role from unnest(array[reader, writer]) as role where to_regrole(role) is null loop
    execute format('create role %I nologin', wanted.role);
  end loop;
  for wanted in
    select * from (values
      ('rowfence_any', reader), (reader, writer), (writer, 'rowfence_api'),
      (case when has_members then 'rowfence_member' end, reader),
      (case when has_members then 'rowfence_member_write' end, writer)
    ) as memberships (role, member)
    where not pg_has_role(member, role, 'member')
  loop
    execute format('grant %I to %I', wanted.role, wanted.member);
  end loop;
  if has_members and not pg_has_role('rowfence_logins', reader, 'member with admin option') then
    execute format('grant %I to rowfence_logins with admin option', reader);
  end if;
  set local role rowfence_owner;
  call fence.add_missing_fences();
end
$$;

create or replace function fence.require_known_audience(audience text) returns void
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if not exists (select from fence.audiences where name = audience) then
    raise 'there is no audience %. There are %', audience,
      (select string_agg(name, ', ' order by name) from fence.audiences);
  end if;
end
$$;

-- Staff may hold any permission, or they could not give it to others. 'party' among the audiences
-- stands for every party audience.
create or replace procedure fence.declare_permission(key text, description text, audiences text[] default '{staff}')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if not audiences <@ (array(select name from fence.audiences where kind in ('staff', 'party', 'sync'))
    || '{party}') then
    raise 'permission % names an unknown audience in %', key, audiences;
  elsif key !~ '^[a-z][a-z0-9_]*(\.[a-z][a-z0-9_]*)+$' then
    raise 'the permission % must be lowercase words with dots between, such as visits.view', key;
  end if;
  perform fence.require_undeclared(
    'the permission', key, (select module from core.permissions p where p.key = declare_permission.key));
  insert into core.permissions values (key, fence.current_module(), description,
    '{staff}' || array_remove(audiences, 'staff'));
end
$$;

-- Every org gets this as a system role. Null permissions stand for all of the audience's.
create or replace procedure fence.declare_role(
  name text, display_name text, description text, permissions text[], audience text default 'staff')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  perform fence.require_known_audience(audience);
  perform fence.require_undeclared(
    'the role', name, (select module from core.role_templates t where t.name = declare_role.name));
  insert into core.role_templates
  values (name, fence.current_module(), audience, display_name, description, permissions);
end
$$;

create or replace function core.permissions_of_audience(audience text) returns text[]
language sql stable
return array(
  select key from core.permissions
  where audience = any (audiences) or 'party' = any (audiences) and audience not in ('staff', 'sync')
  order by key collate "C");
grant execute on function core.permissions_of_audience to rowfence_any;

-- Has one of the servers call this function at an interval. It takes no argument. It runs as rowfence_core,
-- with no caller, so it reaches only the rows that a policy and a grant open to that role.
create or replace procedure fence.schedule(function regproc, every interval)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if (select pronargs > pronargdefaults from pg_proc where oid = function) then
    raise '% cannot be scheduled, since it needs arguments', function;
  elsif not has_function_privilege('rowfence_core', function, 'execute') then
    execute format('grant execute on function %s to rowfence_core', function::oid::regprocedure);
  end if;
  insert into fence.chores values (function::text, fence.current_module(), every, now() + least(every, '1 minute'));
end
$$;

-- States, apart from the policies, a condition that each row must meet for an audience to see or
-- create it. `rowfence verify` attacks the policies with it. The rule is SQL over the row `t`, and
-- `caller`: org_id, member_id, party_id, user_id, audience, is_super_admin, permissions. The org
-- and a party's own column need no claim. The audience 'party' stands for each party audience.
create or replace procedure fence.claim(relation regclass, audience text, meaning text, rule text,
  verb text default 'see')
language sql set search_path = pg_catalog, pg_temp set row_security = on as $$
  insert into fence.claims values (relation::text, audience, verb, fence.current_module(), rule, meaning);
$$;

-- Says what `rowfence erase-user` clears in a person's rows, and in the audit log's copies of them. A row is theirs
-- if owner_column holds their user id, one of their member ids or their email.
create or replace procedure fence.declare_personal(
  relation regclass, owner_column name, columns text[], deletes_row boolean default false)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  unclearable name := (
    select min(attname) from pg_attribute join pg_type t on t.oid = atttypid
    where attrelid = relation and attname = any (columns) and not deletes_row
      and (attgenerated <> '' or attnotnull and typcategory not in ('S', 'A') and typname not in ('json', 'jsonb')));
begin
  perform fence.require_columns(relation, columns || owner_column::text);
  if fence.current_module() <> 'core' and not exists (select from fence.tables t where t.relation = $1::text) then
    raise '% needs fence.protect before fence.declare_personal', relation;
  elsif unclearable is not null then
    raise 'the column % of % cannot be cleared. It must allow null, or hold text, JSON or an array',
      unclearable, relation;
  end if;
  insert into fence.personal_columns
  values (relation::text, fence.current_module(),
          (select split_part(encode(tgargs, 'escape'), '\000', 1) from pg_trigger
           where (tgrelid, tgname) = (relation, 'fence_audit_delete')),
          columns, owner_column, deletes_row);
end
$$;

-- Comments each column in the schema that has none yet: from the glossary by its name, or for a view
-- from its table's column, or else by what it refers to.
create or replace procedure fence.comment_columns(schema regnamespace, glossary jsonb default '{}')
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  blank record;
begin
  glossary := '{"org_id": "The org that it belongs to.", "id": "Its id.", "name": "Its name.", "status": "Its state.",
                "created_at": "When it was created.", "updated_at": "When it last changed.",
                "description": "Free text about it.", "email": "An email address.", "phone": "A phone number."}'
                  || glossary;
  for blank in
    select c.oid, attname from pg_class c join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped
    where relnamespace = schema and relkind in ('r', 'p', 'v') and relowner = current_user::regrole
      and col_description(c.oid, attnum) is null
    order by relkind = 'v', c.oid
  loop
    execute format('comment on column %s.%I is %L', blank.oid::regclass, blank.attname, coalesce(
      (select min(col_description(refobjid, attnum)) from pg_rewrite w
       join pg_depend on (classid, objid) = ('pg_rewrite'::regclass, w.oid)
       join pg_attribute on (attrelid, attnum, attname) = (refobjid, refobjsubid, blank.attname)
       where ev_class = blank.oid having count(distinct col_description(refobjid, attnum)) = 1),
      glossary ->> blank.attname,
      (select format('Refers to %s.', min(confrelid::regclass::text)) from pg_constraint
       join pg_attribute on (attrelid, attname) = (conrelid, blank.attname)
         and attnum = conkey[least(2, cardinality(conkey))]
       where conrelid = blank.oid and contype = 'f' having count(*) > 0)));
  end loop;
end
$$;

create or replace procedure fence.forget_declarations(modules text[])
language sql set search_path = pg_catalog, pg_temp set row_security = on as $$
  delete from fence.grant_tables where module = any (modules);
  delete from fence.function_reads where module = any (modules);
  delete from fence.unfollowed_paths where module = any (modules);
  delete from fence.lone_functions where module = any (modules);
  delete from fence.hints where module = any (modules);
  delete from fence.labels where module = any (modules);
  delete from fence.waivers where module = any (modules);
  delete from fence.fixtures where module = any (modules);
  delete from fence.search_indexes where module = any (modules);
  delete from fence.annotations where module = any (modules);
  delete from fence.meters where module = any (modules);
  delete from fence.limits where module = any (modules);
  delete from fence.personal_columns where module = any (modules);
  delete from fence.kept_logins where module = any (modules);
  delete from fence.shared_tables where module = any (modules);
  delete from fence.declared_references where module = any (modules);
  delete from fence.chores where module = any (modules);
  delete from fence.claims where module = any (modules);
  delete from fence.functions where module = any (modules);
  delete from fence.resources where module = any (modules);
  delete from fence.tables where module = any (modules);
  delete from core.role_templates where module = any (modules);
  delete from core.permissions where module = any (modules);
$$;

-- `member` is any of the audiences that have members. It serves the routes that they share.
call fence.declare_audience('member', 'member');
call fence.declare_audience('staff', 'staff');
call fence.declare_audience('sync', 'sync');
call fence.declare_audience('user', 'user');
call fence.declare_audience('platform', 'platform');
call fence.declare_audience('guest', 'guest');

create policy read on core.permissions for select to rowfence_member
  using ((select fence.org_overseen()) is not null
         or audiences && (
           select array[audience, 'party'] from core.members where id = (select * from fence.my_member_id())));
grant select on core.permissions to rowfence_member;
