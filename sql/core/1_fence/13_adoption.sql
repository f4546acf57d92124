-- What tables that were designed without the fence need from it. `rowfence adopt` writes the calls.

-- For a table of no org, such as countries: each member of each org reads it, and no audience writes it.
create or replace procedure fence.share(relation regclass, secret_columns text[] default '{}')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  perform fence.require_columns(relation, secret_columns);
  insert into fence.shared_tables values (relation::text, fence.current_module());
  call fence.seal(relation);
  execute format('create policy read on %s for select to rowfence_member using ((select fence.org_id()) is not null)',
    relation);
  -- Definer functions read it, and the migrating login keeps it up to date.
  execute format('create policy owner on %s to rowfence_owner, rowfence_trigger using (true)', relation);
  execute format('grant select %s on %s to rowfence_member', (
    select '(' || string_agg(quote_ident(attname), ', ' order by attnum) || ')' from pg_attribute
    where attrelid = relation and attnum > 0 and not attisdropped and attname <> all (secret_columns)
      and secret_columns <> '{}'),
    relation);
  call fence.open_schema_of(relation);
end
$$;

set local role rowfence_core;

-- SECURITY DEFINER to read the declarations. The role that a session has set counts, and not the
-- owner of a function that it called. A session can set only a role that it belongs to.
-- Owner: rowfence_core.
create or replace function fence.is_kept_login() returns boolean
language plpgsql stable parallel safe security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  return exists (
    select from fence.kept_logins join pg_roles on rolname = login
    where pg_has_role(coalesce(nullif(current_setting('role'), 'none'), session_user), oid, 'usage'));
end
$$;
comment on function fence.is_kept_login is 'Whether the session is that of a login named by fence.keep_login.';

-- A foreign key's cascade ignores row security, so an old reference across tenants would let one org delete
-- or change another's row. Argument: the org column. SECURITY DEFINER to look up the caller.
-- Owner: rowfence_core.
create or replace function fence.refuse_foreign_cascade() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  if (caller.login is not null or caller.org_id is not null)
     and (to_jsonb(old) ->> tg_argv[0])::uuid is distinct from caller.org_id then
    perform fence.fail(409, 'in_use', 'Other records depend on this one.');
  end if;
  return coalesce(new, old);
end
$$;

-- For a table with one row for each org: makes the org of a row that was added from outside the API.
-- Arguments: the org column, a noun, and the columns that give the key, the name and the slug.
-- SECURITY DEFINER because there is no caller. An audience cannot insert a row for an org that is not there.
-- Owner: rowfence_core.
create or replace function fence.open_org() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  tenant jsonb := to_jsonb(new);
  org uuid := tenant ->> tg_argv[0];
  fallback text := concat_ws(' ', tg_argv[1], tenant ->> tg_argv[2]);
  wanted text;
begin
  foreach wanted in array array[fence.slug_of(coalesce(tenant ->> tg_argv[4], fallback)), 'org-' || org] loop
    exit when org = fence.nobody() or exists (select from core.orgs where id = org);
    insert into core.orgs (id, slug, name)
    select org, wanted, coalesce(substring(tenant ->> tg_argv[3] from '\S.{0,199}'), left(fallback, 200))
    where wanted is not null on conflict do nothing;
    perform core.seed_roles(org) where found;
  end loop;
  return null;
end
$$;

grant execute on function fence.is_kept_login to rowfence_any;
grant execute on function fence.refuse_foreign_cascade, fence.open_org to rowfence_owner;

set local role rowfence_owner;

-- For a column that names the old tenant: it can name only that of the caller's org, which it gets if
-- left null. Arguments: the column, the tenant's table, its column there, and its org column.
-- SECURITY DEFINER because the caller may lack the permission to read that table.
create or replace function fence.require_own_tenant() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  given jsonb := to_jsonb(new) -> tg_argv[0];
  own jsonb;
begin
  execute format('select to_jsonb(%I) from %s where %I = (select fence.org_id())', tg_argv[2], tg_argv[1], tg_argv[3])
    into own;
  if tg_op = 'INSERT' and given = 'null' then
    return jsonb_populate_record(new, jsonb_build_object(tg_argv[0], own));
  end if;
  perform fence.check_reference(tg_argv[0], given = own or given = to_jsonb(old) -> tg_argv[0]);
  return new;
end
$$;

-- Writes fence.require_seen out for one reference, and gives that function's name. Postgres keeps its plan, where the
-- general one plans the parent's policies again for each row.
create or replace function fence.write_seen_check(relation regclass, own text[], parent regclass, other text[])
returns text language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  name text := 'require_seen_' || left(md5(concat_ws(' ', relation, own, parent, other)), 12);
begin
  execute format('create or replace function fence.%I() returns trigger language plpgsql as %L', name, (
    select format($body$
begin
  if %s or %s then
    return new;
  end if;
  perform fence.check_reference(%L, %s);
  perform fence.check_reference(%3$L, exists (select from %5$s as parent where %6$s));
  return new;
end$body$,
      string_agg(format('new.%I is null', own_column), ' or '),
      string_agg(format('new.%1$I = old.%1$I', own_column), ' and '), own[1],
      string_agg(format('pg_catalog.has_column_privilege(%L, %L, ''select'')', parent, other_column), ' and '),
      parent, string_agg(format('parent.%I = new.%I', other_column, own_column), ' and '))
    from unnest(own, other) as pairs (own_column, other_column)));
  return name;
end
$$;

-- For a reference whose foreign key lacks the org, or that has no foreign key. A caller may set it only
-- to a row of their org that they can see. A value that a row has already may stay, wherever it leads.
create or replace procedure fence.declare_reference(
  relation regclass, columns text[], parent regclass, parent_columns text[],
  -- True if the table's policies show a row only to those who see its parent. `verify` holds them to it.
  gives_sight boolean default false,
  -- True if the parent has one row for each org. A caller may then name theirs without seeing it.
  is_tenant boolean default false)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  own_org name := (select org_column from fence.tables t where t.relation = declare_reference.relation::text);
  parent_org name := (select org_column from fence.tables t where t.relation = parent::text);
  checks text[];
  is_computed boolean := exists (
    select from pg_attribute where attrelid = relation and attname = any (columns) and attgenerated <> '');
begin
  if own_org is null or parent_org is null then
    raise '% and % both need fence.protect before fence.declare_reference', relation, parent;
  elsif cardinality(columns) <> cardinality(parent_columns) or columns = '{}' then
    raise 'columns and parent_columns must name as many columns as each other, and at least one';
  end if;
  perform fence.require_columns(relation, columns);
  perform fence.require_columns(parent, parent_columns);
  insert into fence.declared_references
  values (relation::text, columns, fence.current_module(), parent::text, parent_columns, gives_sight, is_tenant);

  if is_tenant then
    checks := array(select format('require_own_tenant(%L, %L, %L, %L)', own, parent, other, parent_org)
                    from unnest(columns, parent_columns) as pairs (own, other));
  else
    checks := array[fence.write_seen_check(
      relation, columns || own_org::text, parent, parent_columns || parent_org::text) || '()'];
  end if;
  -- Triggers fire in the order of their names. The leading underscore puts this one before the table's own,
  -- so it checks what the caller wrote. A generated column has no value until later, so it gets an AFTER
  -- trigger, whose capital letter puts it before the foreign key's trigger.
  for n in 1..cardinality(checks) loop
    execute format(
      'create trigger %I %s insert or update of %s on %s for each row
       when (pg_trigger_depth() = 0 and row_security_active(%L::regclass) and not fence.is_kept_login())
       execute function fence.%s',
      case when is_computed then 'Fence_seen_' else '_fence_seen_' end || left(md5(checks[n]), 8),
      case when is_computed then 'after' else 'before' end, fence.quoted_list(columns), relation, relation, checks[n]);
  end loop;

  if exists (select from pg_constraint
             where contype = 'f' and confrelid = parent
               and (confdeltype in ('c', 'n', 'd') or confupdtype in ('c', 'n', 'd'))
               and conrelid in (select relation union select relid from pg_partition_tree(relation)))
  then
    execute format('create or replace trigger _fence_cascade before update or delete on %s for each row
                    when (pg_trigger_depth() > 0) execute function fence.refuse_foreign_cascade(%L)',
                      relation, own_org);
  end if;
end
$$;

-- Lets an old application's login reach every row of the tables that this module has fenced so far, with
-- the grants that it has. `rowfence check` names it until this call is gone.
create or replace procedure fence.keep_login(
  login name,
  -- The owners of the views and definer functions that it uses. They pass only in its sessions.
  through name[] default '{}')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  roles text := fence.quoted_list(login || through);
  fenced record;
  part regclass;
  routine regprocedure;
  stamp text;
  link record;
  restriction record;
  vocabulary record;
begin
  if not exists (select from pg_roles where rolname = login) then
    raise 'there is no role %', quote_ident(login);
  elsif exists (select from pg_roles r
                where (rolname like 'rowfence\_%' or rolname in (select name from fence.logins))
                  and pg_has_role(r.oid, login, 'member')) then
    raise '% cannot be kept: Rowfence''s own roles or logins could act as it', quote_ident(login);
  end if;
  insert into fence.kept_logins values (login, fence.current_module());

  for fenced in
    select relation::regclass from fence.tables where module = fence.current_module()
    union all
    select relation::regclass from fence.shared_tables where module = fence.current_module()
  loop
    for part in select fenced.relation union select relid from pg_partition_tree(fenced.relation) loop
      -- The policy checks the session's login, so a view that the kept login owns shows nothing to another login.
      execute format('create policy %I on %s to %s, rowfence_trigger using ((select fence.is_kept_login()))',
                     left('kept_' || login, 63), part, roles);
    end loop;
    -- The migrating login inherits these roles, so their fences apply to its views and must let a kept login
    -- through. An audience's own session never counts as a kept login.
    for restriction in
      select polname, pg_get_expr(polqual, polrelid) as rule from pg_policy
      where polrelid = fenced.relation and pg_get_expr(polqual, polrelid) !~ 'is_kept_login'
        and polname in (select 'fence_' || name from fence.audiences where kind in ('staff', 'party', 'sync')
          union values ('fence_owner'))
    loop
      execute format('alter policy %I on %s using (%s or (select fence.is_kept_login()))', restriction.polname,
        fenced.relation, restriction.rule);
    end loop;
    -- The old application sets its own timestamps, so the trigger that sets them skips its writes.
    for stamp in select pg_get_triggerdef(oid) from pg_trigger
      where (tgrelid, tgname) = (fenced.relation, 'zz_fence_stamp') and tgqual is null loop
      execute regexp_replace(stamp, '^CREATE (.*) FOR EACH ROW ',
        'CREATE OR REPLACE \1 FOR EACH ROW WHEN (not fence.is_kept_login()) ');
    end loop;
    for routine in
      select p.oid from pg_attrdef d
      join pg_depend on (classid, objid, refclassid) = ('pg_attrdef'::regclass, d.oid, 'pg_proc'::regclass)
      join pg_proc p on p.oid = refobjid
      where adrelid = fenced.relation and proowner = 'rowfence_owner'::regrole
    loop
      execute format('grant execute on function %s to %s', routine, roles);
    end loop;
  end loop;

  -- A row that the kept login writes takes its org from its parent and passes it to its children, which needs
  -- these grants.
  for link in
    select r.*, child.org_column, parent.org_column as parent_org from fence.declared_references r
    join fence.tables child using (relation) join fence.tables parent on parent.relation = r.parent
    where r.module = fence.current_module()
  loop
    if has_any_column_privilege(login, link.relation, 'insert, update')
      or has_any_column_privilege(login, link.parent, 'insert, update') then
      execute format('grant select (%s) on %s to %I', fence.quoted_list(link.parent_columns || link.parent_org),
        link.parent, login);
      execute format('grant select (%s), update (%I) on %s to %I',
                     fence.quoted_list(link.columns || link.org_column), link.org_column, link.relation, login);
    end if;
  end loop;

  -- Policies and defaults call the functions in fence. They reveal nothing to a login that has no proof.
  execute format('grant usage on schema fence to %s', roles);
  for vocabulary in
    select proowner::regrole as owner, string_agg(oid::regprocedure::text, ', ') as routines from pg_proc
    where pronamespace = 'fence'::regnamespace and has_function_privilege('rowfence_any', oid, 'execute')
      group by proowner
  loop
    execute format('set local role %s; grant execute on routine %s to %s', vocabulary.owner,
      vocabulary.routines, roles);
  end loop;
  set local role rowfence_owner;
end
$$;
