-- The record of what each module's sql/ folder put into the database, so that the next run can
-- take out exactly that and leave an adopter's own objects alone.
create schema if not exists fence_install;

create table if not exists fence_install.modules (
  name text primary key,
  checksum text not null
);

-- An object is known by the statement that removes it.
create table if not exists fence_install.objects (
  removal text primary key,
  module text not null,
  -- Set while an outside dependency keeps the old definition in place.
  kept_version tid,
  -- The statement that makes it as it was installed, for the kinds of object that decide access.
  definition text
);

-- One module changed or removed an object that another installed, so neither can be reapplied alone.
create table if not exists fence_install.amendments (
  module text,
  amended text,
  primary key (module, amended)
);

-- `identity` stays the same when something is renamed.
create or replace function fence_install.identified_objects()
returns table (removal text, owner name, step int, target text, version tid, identity text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with ours as (
    select oid, rolname from pg_roles
    where rolname in ('rowfence_owner', 'rowfence_core', 'rowfence_logins')
  ), relations as (
    select c.oid, c.oid::regclass::text as name, c.relkind, c.relacl, c.relowner, ours.rolname
    from pg_class c join ours on ours.oid = c.relowner
  ), routines as (
    select p.oid, p.oid::regprocedure::text as name, p.proacl, p.proowner, p.ctid, ours.rolname
    from pg_proc p join ours on ours.oid = p.proowner
  ), grants as (
    select 'table' as kind, name, '' as columns, relacl as acl, relowner as owner, rolname, oid::text as id
    from relations
    union all
    select 'table', name, format(' (%I)', attname), attacl, relowner, rolname, concat(attrelid, '.', attnum)
    from relations join pg_attribute on attrelid = relations.oid and not attisdropped
    union all
    select 'routine', name, '', proacl, proowner, rolname, oid::text from routines
    union all
    select 'schema', quote_ident(nspname), '', nspacl, nspowner, rolname, pg_namespace.oid::text
    from pg_namespace join ours on ours.oid = nspowner
  )
  select format('drop policy %I on %s', polname, name), rolname, 1, null, null::tid, 'policy ' || pg_policy.oid
  from pg_policy join relations on relations.oid = polrelid
  union all
  select format('drop trigger %I on %s', tgname, name), rolname, 1, null, null, 'trigger ' || pg_trigger.oid
  from pg_trigger join relations on relations.oid = tgrelid
  where not tgisinternal and tgparentid = 0
  union all
  select format('alter table %s alter %I drop default', name, attname), rolname, 1, null, null,
    concat('default ', attrelid, '.', attnum)
  from pg_attribute join relations on relations.oid = attrelid
  where atthasdef and attgenerated = ''
  union all
  select format('comment on %s %s is null',
                case o.type when 'table column' then 'column' when 'view column' then 'column'
                            when 'table constraint' then 'constraint' else o.type end,
                o.identity),
         coalesce(routines.rolname, relations.rolname, 'rowfence_owner'), 0, null, null,
         concat_ws(' ', 'comment', d.classoid, d.objoid, d.objsubid)
  from pg_description d
  left join routines on d.classoid = 'pg_proc'::regclass and routines.oid = d.objoid
  left join relations on d.classoid = 'pg_class'::regclass and relations.oid = d.objoid
  cross join pg_identify_object(d.classoid, d.objoid, d.objsubid) o
  where d.objoid >= 16384 and (routines.oid is not null or d.classoid <> 'pg_proc'::regclass)
  union all
  select format('revoke %s%s on %s %s from %s', privilege_type, columns, kind, name,
                case grantee when 0 then 'public' else grantee::regrole::text end),
         rolname, case kind when 'schema' then 4 else 2 end, name, null,
         concat_ws(' ', privilege_type, kind, id, grantee)
  from grants, aclexplode(acl) where grantee <> owner
  union all
  select 'drop view ' || name, rolname, 3, name, pg_rewrite.ctid, 'view ' || relations.oid
  from relations join pg_rewrite on ev_class = relations.oid and rulename = '_RETURN'
  where relkind = 'v'
  union all
  select 'drop routine ' || name, rolname, 3, name, ctid, 'routine ' || oid from routines
$$;

create or replace function fence_install.live_objects()
returns table (removal text, owner name, step int, target text, version tid)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select removal, owner, step, target, version from fence_install.identified_objects()
$$;

-- Brings the ledger up to date with a migration's renames. `before` is what this gave the last time.
create or replace function fence_install.follow_renames(before text) returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  after jsonb := (select jsonb_object_agg(identity, removal) from fence_install.identified_objects());
  renamed fence_install.objects[];
begin
  -- Two objects may have swapped their names, so all leave before any comes back.
  with moved as (
    delete from fence_install.objects using jsonb_each_text(before::jsonb)
    where removal = value and after ->> key <> value returning after ->> key as new_removal, objects.*)
  select array_agg((new_removal, module, kept_version, definition)::fence_install.objects) into renamed from moved;
  insert into fence_install.objects select * from unnest(renamed)
  on conflict (removal) do update set module = excluded.module, definition = excluded.definition;
  return after;
end
$$;

create or replace function fence_install.live_definitions()
  returns table (removal text, definition text, relation regclass)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select format('drop policy %I on %s', polname, polrelid::regclass),
    format('create policy %I on %s as %s for %s to %s', polname, polrelid::regclass,
           case when polpermissive then 'permissive' else 'restrictive' end,
           case polcmd when 'r' then 'select' when 'a' then 'insert' when 'w' then 'update' when 'd' then
             'delete' else 'all' end,
           (select string_agg(case id when 0 then 'public' else id::regrole::text end, ', ' order by id::regrole::text)
             from unnest(polroles) as id))
      || coalesce(' using (' || pg_get_expr(polqual, polrelid) || ')', '')
      || coalesce(' with check (' || pg_get_expr(polwithcheck, polrelid) || ')', ''),
    polrelid
  from pg_policy
  union all
  select format('drop trigger %I on %s', tgname, tgrelid::regclass),
    pg_get_triggerdef(oid) || case when tgenabled in ('D', 'R') then ' /* disabled */' else '' end, tgrelid
  from pg_trigger where not tgisinternal and tgparentid = 0
  union all
  select format('alter table %s alter %I drop default', adrelid::regclass, attname),
    format('alter table %s alter %I set default %s', adrelid::regclass, attname, pg_get_expr(adbin, adrelid)), adrelid
  from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where attgenerated = ''
  union all
  select 'drop view ' || oid::regclass,
    format('create or replace view %s%s as %s', oid::regclass, ' with (' || array_to_string(reloptions, ', ') || ')',
      pg_get_viewdef(oid)), oid
  from pg_class where relkind = 'v' and oid >= 16384
  union all
  select 'drop routine ' || oid::regprocedure, pg_get_functiondef(oid), null from pg_proc
    where oid >= 16384 and prokind in ('f', 'p')
  union all
  select removal, regexp_replace(removal, '^revoke (.*) from ', 'grant \1 to '), case when removal ~ ' on table '
    then to_regclass(target) end
  from fence_install.live_objects() where removal like 'revoke %'
$$;

-- What was installed, and is gone or is no longer the same.
create or replace function fence_install.drift()
  returns table (module text, removal text, definition text, is_missing boolean)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select module, removal, o.definition, live.definition is null
  from fence_install.objects o left join fence_install.live_definitions() live using (removal)
  where o.definition is not null and o.definition is distinct from live.definition
$$;

-- The names by which a later module could use what this one installed, and the modules that it shares an object with.
create or replace function fence_install.ties_of(name text, out provided text[], out amending text[])
language plpgsql stable set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  provided := array(
    select substring(removal from '^drop (?:view|routine|policy inspect on) (.*?)(?:\(.*\))?$')
    from fence_install.objects where module = name and removal ~ '^drop (view|routine|policy inspect on) '
    union select relation from fence.tables where module = name
    union select path from fence.resources where module = name
    union select key from core.permissions where module = name);
  amending := array(select case module when name then amended else module end
                    from fence_install.amendments where name in (module, amended));
end
$$;

-- Notes what a module has just installed: whatever is there now and was not `before`. `in_place` are
-- the modules that are installed in full by now, whose objects it may have amended.
create or replace procedure fence_install.record(name text, before text[], in_place text[])
language sql set search_path = pg_catalog, pg_temp as $$
  insert into fence_install.objects (removal, module)
  select removal, name from (select removal from fence_install.live_objects() except select unnest(before)) added
  on conflict (removal) do update set module = excluded.module;

  delete from fence_install.amendments where module = name;
  with changed as (
    update fence_install.objects o set definition = now.definition
    from (select removal, live.definition
          from fence_install.objects left join fence_install.live_definitions() live using (removal)) now
    where now.removal = o.removal and module = any (in_place) and o.definition is distinct from now.definition
    returning module)
  insert into fence_install.amendments select distinct name, module from changed where module <> name;
$$;

create or replace procedure fence_install.run_as(owner name, statement text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  perform set_config('role', owner, true);
  execute statement;
  perform set_config('role', 'rowfence_owner', true);
end
$$;

-- Removes what these modules installed. A view or function that something else depends on, or
-- that someone else has granted, stays, to be replaced in place.
create or replace procedure fence_install.take_out(modules text[])
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  object record;
  progressed boolean := true;
begin
  if to_regprocedure('fence.forget_declarations(text[])') is not null then
    call fence.forget_declarations(modules);
  end if;

  for object in
    select * from fence_install.objects join fence_install.live_objects() using (removal)
    where module = any (modules) and step < 3 order by step
  loop
    call fence_install.run_as(object.owner, object.removal);
  end loop;

  while progressed loop
    progressed := false;
    for object in
      with live as materialized (select * from fence_install.live_objects())
      select * from fence_install.objects join live using (removal)
      where module = any (modules) and step = 3
        and target not in (select target from live where step = 2)
    loop
      begin
        call fence_install.run_as(object.owner, object.removal);
        progressed := true;
      exception when dependent_objects_still_exist then null;
      end;
    end loop;
  end loop;

  for object in
    select * from fence_install.objects join fence_install.live_objects() using (removal)
    where module = any (modules) and step = 4
  loop
    call fence_install.run_as(object.owner, object.removal);
  end loop;

  delete from fence_install.objects
  where module = any (modules) and removal not in (select removal from fence_install.live_objects());
  update fence_install.objects set kept_version = live.version
  from fence_install.live_objects() live
  where live.removal = objects.removal and module = any (modules);
end
$$;

-- Drops what was kept in place and then never redefined: it has left its file.
create or replace procedure fence_install.drop_abandoned()
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  object record;
begin
  for object in
    select * from fence_install.objects join fence_install.live_objects() using (removal)
    where kept_version = version order by removal desc
  loop
    call fence_install.run_as(object.owner, object.removal);
    delete from fence_install.objects where removal = object.removal;
  end loop;
  update fence_install.objects set kept_version = null where kept_version is not null;
end
$$;

-- Postgres would check a SQL function's body against the policies, which is an error while
-- row_security is off. So bodies go in unchecked, and are checked here.
create or replace procedure fence_install.check_bodies()
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on set check_function_bodies = on as $$
declare
  routine record;
begin
  for routine in
    select p.oid, p.prokind, owner, lanvalidator::regproc as validator
    from fence_install.objects join fence_install.live_objects() using (removal)
    join pg_proc p on p.oid::regprocedure::text = target join pg_language l on l.oid = p.prolang
    where step = 3 and lanname in ('sql', 'plpgsql')
  loop
    begin
      call fence_install.run_as(routine.owner, format('select %s(%s)', routine.validator, routine.oid));
    exception when others then
      raise 'in %: %', routine.oid::regprocedure, sqlerrm using table = 'create ', column = format('%s %s(',
        case routine.prokind when 'p' then 'procedure' else 'function' end,
          replace(routine.oid::regproc::text, '"', ''));
    end;
  end loop;
end
$$;

-- Row security is not forced on these: `migrate` writes them as their owner, with it off.
create or replace procedure fence_install.close_own_tables()
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  relation regclass;
begin
  for relation in
    select oid from pg_class
    where relnamespace = 'fence_install'::regnamespace and relkind = 'r' and not relrowsecurity
  loop
    execute format('alter table %s enable row level security', relation);
  end loop;
end
$$;
