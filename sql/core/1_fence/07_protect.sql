-- fence.protect: the tenant fence. `migrate` runs with row_security off, so each procedure that
-- keeps a declaration turns it back on for itself.

-- For a global table: nobody reaches a row until a policy says so.
create or replace procedure fence.seal(relation regclass, holds_secrets boolean default false)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  part regclass;
begin
  if not pg_has_role((select relowner from pg_class where oid = relation), 'usage') then
    raise '% must belong to rowfence_owner. `rowfence scaffold` writes the migration that hands it over', relation;
  end if;
  -- A partition gets no policy, so it is reached only through its parent.
  for part in select relation union select relid from pg_partition_tree(relation) loop
    execute format('alter table %s enable row level security, force row level security', part);
  end loop;
  -- A module's table with an org is erased and moved with that org, even if it is sealed and not protected.
  if fence.current_module() <> 'core' and not fence.is_declared(relation) and exists (
    select from pg_attribute where (attrelid, attname, atttypid) = (relation, 'org_id', 'uuid'::regtype))
  then
    execute format('create policy maintenance on %s to rowfence_owner '
                   'using (org_id = (select fence.org_in_maintenance()))', relation);
  end if;
  if not holds_secrets then
    execute format('create policy inspect on %s for select to rowfence_inspector using (true)', relation);
    execute format('grant select on %s to rowfence_inspector', relation);
  end if;
end
$$;

create or replace function fence.current_module() returns text language sql stable
return coalesce(nullif(current_setting('fence.module', true), ''), '(by hand)');

create or replace function fence.is_declared(relation regclass) returns boolean
language sql stable set search_path = pg_catalog, pg_temp set row_security = on as $$
  select $1::text in (select t.relation from fence.tables t union select s.relation from fence.shared_tables s);
$$;

-- `earlier` is the module that has declared this already, if any has.
create or replace function fence.require_undeclared(kind text, name text, earlier text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if earlier = fence.current_module() then
    raise '% % is declared twice by the module %', kind, name, earlier;
  elsif earlier is not null then
    raise '% % is declared by both the module % and the module %', kind, name, earlier, fence.current_module();
  end if;
end
$$;

create or replace function fence.singular(noun text) returns text language sql immutable
return regexp_replace(regexp_replace(noun, 'ies$', 'y'), '(?<!s)s$', '');

create or replace function fence.has_column(relation regclass, column_name name) returns boolean
language sql stable
return exists (select from pg_attribute where attrelid = relation and attname = column_name and attnum > 0);

create or replace function fence.require_columns(relation regclass, columns text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  missing text := (select name from unnest(columns) as name
    where name is not null and not fence.has_column(relation, name) limit 1);
begin
  if missing is not null then
    raise '% has no column %', relation, missing;
  end if;
end
$$;

create or replace function fence.quoted_list(names text[]) returns text language sql immutable
return (select string_agg(quote_ident(name), ', ' order by n) from unnest(names) with ordinality as names (name, n));
grant execute on function fence.quoted_list to rowfence_any;

-- A schema that is not ours is opened by the migration that hands its tables over.
create or replace procedure fence.open_schema_of(relation regclass)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  schema regnamespace := (select relnamespace from pg_class where oid = relation);
begin
  if has_schema_privilege(schema, 'usage with grant option') then
    execute format('grant usage on schema %s to rowfence_any', schema);
  end if;
end
$$;

-- The first of these columns that holds a time.
create or replace function fence.time_column(relation regclass, variadic names name[]) returns name
language sql stable set search_path = pg_catalog, pg_temp as $$
  select attname from unnest(names) with ordinality as names (attname, n) join pg_attribute using (attname)
  join pg_type t on t.oid = atttypid
  where attrelid = relation and attgenerated = '' and typcategory = 'D' order by n limit 1;
$$;

-- Gives the table a restrictive policy for each audience that lacks one.
create or replace procedure fence.add_fences(protected fence.tables)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  audience record;
begin
  for audience in
    select read_role, 'fence_' || name as policy,
      case
        when kind in ('user', 'platform', 'guest') then
          case when name <> all (protected.open_to) then 'false' end
        when kind = 'member' then
          case when protected.administrative
            then format('%I = (select fence.org_administered())', protected.org_column) end
        -- Staff and parties inherit rowfence_member, so its fence already covers them on an administrative table.
        when kind = 'sync' or not protected.administrative then
          format('%I = (select * from fence.my_org_as(%L))', protected.org_column, name) || case
            when kind <> 'sync' and protected.module in (select module from fence.kept_logins)
            then ' or (select fence.is_kept_login())' else '' end
      end as rule
    from fence.audiences
  loop
    continue when audience.rule is null or exists (
      select from pg_policy where polrelid = protected.relation::regclass and polname = audience.policy);
    execute format('create policy %I on %s as restrictive to %I using (%s)',
                   audience.policy, protected.relation, audience.read_role, audience.rule);
  end loop;
end
$$;

create or replace procedure fence.add_missing_fences()
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  protected fence.tables;
begin
  for protected in select * from fence.tables where to_regclass(relation) is not null loop
    call fence.add_fences(protected);
  end loop;
end
$$;

create or replace procedure fence.add_audit(
  relation regclass, entity text, org_column name, key_column name, label_column name,
  subject_column name default null, secret_columns text[] default '{}', action_column name default null,
  long_key name[] default '{}', updated_column name default null)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  primary_key name[] := array(
    select attname from pg_constraint join pg_attribute on attrelid = conrelid and attnum = any (conkey)
    where conrelid = relation and contype = 'p' order by attnum);
  event record;
begin
  for event in values ('insert', 'new table new_rows'), ('delete', 'old table old_rows'),
                      ('update', 'old table old_rows new table new_rows')
  loop
    execute format('create trigger %I after %s on %s referencing %s execute function fence.audit(%L, %L, %L, %L, %L, '
      '%L, %L, %L, %L, %L)',
      'fence_audit_' || event.column1, event.column1, relation, event.column2, entity, coalesce(org_column, ''),
        key_column,
      coalesce(label_column, ''), coalesce(subject_column, ''), primary_key,
        secret_columns || array_remove(array[action_column::text], null),
      coalesce(action_column, ''), long_key, coalesce(updated_column, 'updated_at'));
  end loop;
end
$$;

create or replace procedure fence.protect(
  relation regclass,
  org_column name default 'org_id',
  -- The audit log's word for one row, and the column that names it.
  entity text default null,
  label_column name default null,
  audited boolean default true,
  -- Columns whose values stay out of the audit log.
  secret_columns text[] default '{}',
  -- True for members, roles and the like, which a super admin may reach without being a member.
  administrative boolean default false,
  -- Audiences outside any org (user, platform, guest) that the module fences by its own policies.
  open_to text[] default '{}',
  -- A uuid column to copy into each audit entry's subject_id, for a policy on the log to use.
  subject_column name default null,
  -- A column that no audience writes, which holds the audit log's word for an update, such as publish.
  action_column name default null,
  -- The column whose value is an audit entry's entity_id. By default that is the whole key.
  entity_column name default null,
  -- The columns that hold when a row was made and last changed, unless they are named created_at and updated_at.
  created_column name default null,
  updated_column name default null,
  -- Other columns that the database fills in. The API ignores them in a body, as it does the id.
  server_columns text[] default '{}')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  class pg_class := (select c from pg_class c where oid = relation);
  own_org text := case when administrative then 'fence.org_administered()' else 'fence.org_id()' end;
  key_columns name[] := fence.key_of(relation, org_column);
  key_column name := key_columns[1];
  stamp name;
  protected fence.tables;
begin
  if not exists (select from pg_attribute
                 where attrelid = relation and attname = org_column and atttypid = 'uuid'::regtype and attnotnull) then
    raise '% needs a uuid column %, not null, that holds the org', relation, org_column;
  end if;
  if key_column is null then
    raise '% needs a primary key', relation;
  end if;
  perform fence.require_columns(relation,
    secret_columns || server_columns || array[label_column, subject_column, entity_column, created_column,
      updated_column]::text[]);
  perform fence.require_undeclared(
    'the table', relation::text, (select module from fence.tables t where t.relation = protect.relation::text));
  created_column := fence.time_column(relation, created_column, 'created_at');
  updated_column := fence.time_column(relation, updated_column, 'updated_at');

  if entity is null then
    entity := fence.singular(class.relname);
    if exists (select from fence.tables t where t.entity = protect.entity and t.relation <> protect.relation::text) then
      entity := class.relnamespace::regnamespace || '_' || entity;
    end if;
  end if;
  label_column := coalesce(label_column, (
    select candidate from unnest('{name,title,number}'::name[]) as candidate
    where fence.has_column(relation, candidate) and candidate <> all (secret_columns) limit 1));

  perform fence.require_undeclared(
    'the entity', entity, (select module from fence.tables t where t.entity = protect.entity));
  insert into fence.tables
  values (relation::text, fence.current_module(), org_column, key_column, entity, administrative, open_to, null,
          array_remove(server_columns::name[] || created_column || updated_column, null))
  returning * into protected;

  call fence.seal(relation);
  call fence.add_fences(protected);
  execute format('create policy fence_owner on %s as restrictive to rowfence_owner, rowfence_trigger '
                 'using (%I = (select %s))',
                 relation, org_column, own_org);
  execute format('create policy owner on %s to rowfence_owner, rowfence_trigger using (true)', relation);
  call fence.open_schema_of(relation);

  if key_column <> org_column then
    execute format('alter table %s alter %I set default %s', relation, org_column, own_org);
  end if;
  -- Triggers fire in the order of their names, so this one sees the key that the others leave.
  -- An action gives its own result, and may insert many rows.
  execute format('create trigger zz_fence_note_key before insert on %s for each row '
                 'when (pg_trigger_depth() = 0 and current_user <> ''rowfence_owner'') '
                 'execute function fence.note_key(%s)',
                 relation, (select string_agg(quote_literal(name), ', ') from unnest(key_columns) as name));
  execute format('create trigger fence_delete before delete on %s for each statement '
                 'execute function fence.refuse_quiet_delete()', relation);
  for stamp in select attname from pg_attribute
    where attrelid = relation and attname in (created_column, updated_column) and not atthasdef loop
    execute format('alter table %s alter %I set default now()', relation, stamp);
  end loop;
  if updated_column is not null then
    execute format('create trigger zz_fence_stamp before update on %s for each row execute function fence.stamp(%s)',
                   relation, quote_literal(nullif(updated_column, 'updated_at')));
  end if;
  if audited then
    call fence.add_audit(relation, entity, org_column, coalesce(entity_column, key_column), label_column,
      subject_column,
      secret_columns, action_column, case when entity_column is null and cardinality(key_columns) > 1 then key_columns
        else '{}' end,
      updated_column);
  end if;
end
$$;
