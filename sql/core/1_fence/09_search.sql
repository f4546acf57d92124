-- An index for `q`. Row security keeps Postgres from using a text index, since no such operator is leakproof. So a
-- function finds the candidates' keys, and the list then reads those rows under its policies, as it would any.
--
-- The function must tell nobody of a hidden match, not even by the buffers that it reads. So it serves only a caller
-- whose sight is exactly one org's rows, or one party's or member's, and each key of the index includes which.
grant execute on function fence.trigrams to rowfence_any;

-- How a role's sight of a table is bounded, if its restrictive policies test the org, and at most one column against
-- the caller's party or member. Otherwise no row. Holding one of `permissions` is enough for the other gate.
create or replace function fence.simple_sight(relation regclass, org_column name, audience fence.audiences)
returns table (owner_column name, owner_kind text, permissions text[])
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query
  with policies as (
    select polpermissive as is_permissive, fence.rule_text(polqual, polrelid) as rule from pg_policy
    where polrelid = relation and polcmd in ('r', '*') and polqual is not null
      and exists (select from unnest(polroles) as id where id = 0 or pg_has_role(audience.read_role, id, 'usage'))
  ), others as (
    select attname, kind
    from policies left join (pg_attribute cross join unnest('{party,member}'::text[]) as kind)
      on attrelid = relation and rule = format('(%I = ( SELECT fence.%2$s_id() AS %2$s_id))', attname, kind)
    where not is_permissive and rule <> all (fence.fence_texts(org_column, audience.name)))
  select min(attname)::name, min(kind), array(
    select unnest(fence.permissions_named(rule)) from policies
    where is_permissive and starts_with(rule, format('(%I = ( SELECT fence.org_with', org_column))
      and rule ~ '^\([^()]+ = \( SELECT fence\.\w+\((VARIADIC ARRAY\[)?(''[a-z0-9_.]+''::text(, )?)+\]?\) AS \w+\)\)$')
  from others
  having count(*) <= 1 and count(*) = count(attname) and exists (
    select from policies where not is_permissive and rule = any (fence.fence_texts(org_column, audience.name)));
end
$$;

create or replace function fence.trigrams_of(org_column name, owner_column name, columns name[]) returns text
language sql immutable
return format('fence.trigrams(%I, %s, array[%s]::text[])',
  org_column, coalesce(quote_ident(owner_column), 'null'), fence.quoted_list(columns));

create or replace function fence.searched_columns(resource fence.resources, role name) returns name[]
language sql stable set search_path = pg_catalog, pg_temp as $$
  select array(
    select attname from pg_attribute join pg_type t on t.oid = atttypid
    where attrelid = to_regclass(resource.relation) and attnum > 0
      and has_column_privilege(role, attrelid, attnum, 'select')
      and coalesce(attname = any (resource.search), typcategory = 'S')
    order by attnum);
$$;

-- What a search of this route needs. No row, unless it has an index and the table is still as it was declared.
create or replace function fence.indexed_search(path text)
returns table (relation text, key_column name, audience text, org_column name, owner_column name, columns name[],
               owner_kind text, permissions text[])
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query
  select r.relation, r.key_column, r.audience, t.org_column, s.owner_column, s.columns, sight.owner_kind,
    sight.permissions
  from fence.search_indexes s join fence.resources r on r.path = s.path join fence.tables t on t.relation = r.relation
  join fence.audiences a on a.name = r.audience
  join fence.simple_sight(to_regclass(r.relation), t.org_column, a) sight
    on sight.owner_column is not distinct from s.owner_column
  where s.path = indexed_search.path and s.columns = fence.searched_columns(r, a.read_role)
    and exists (select from pg_index join pg_class c on c.oid = indexrelid
                where indrelid = to_regclass(r.relation) and relname = index_name and indisvalid)
    and exists (select from pg_policy where polrelid = to_regclass(r.relation) and polname = 'search_' || md5(s.path))
    and exists (select from pg_attribute where (attrelid, attname) = (to_regclass(r.relation), r.key_column)
                  and has_column_privilege(a.read_role, attrelid, attnum, 'select'));
end
$$;

grant execute on function fence.simple_sight, fence.trigrams_of, fence.searched_columns, fence.indexed_search
to rowfence_core;

-- Indexes the columns that `q` looks in on this route.
create or replace procedure fence.index_search(path text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  resource fence.resources := (select r from fence.resources r where r.path = index_search.path);
  audience fence.audiences := (select a from fence.audiences a where a.name = resource.audience);
  org_column name := (select t.org_column from fence.tables t where t.relation = resource.relation);
  relation regclass := resource.relation;
  sight record;
  columns name[];
  index_name name;
begin
  if resource.path is null then
    raise '% must be exposed first', path;
  elsif org_column is null then
    raise 'the search of % cannot be indexed: it must be a protected table, and % is not', path, relation;
  elsif cardinality(fence.key_columns_of(resource)) > 1 then
    raise 'the search of % cannot be indexed: its key must be one column', path;
  end if;
  perform fence.require_undeclared(
    'the search index of', path, (select module from fence.search_indexes s where s.path = index_search.path));
  select * into sight from fence.simple_sight(relation, org_column, audience);
  if not found or sight.permissions = '{}' then
    raise 'the search of % cannot be indexed, or it would tell of hidden rows. Its policies may test only the org, '
      'a permission, and one column against the caller''s party or member', path;
  end if;
  columns := fence.searched_columns(resource, audience.read_role);
  if columns = '{}' then
    raise '% has no text column to search', path;
  elsif exists (select from pg_attribute
                where attrelid = relation and attname = any (columns) and attcollation <> to_regcollation('"default"'))
  then
    raise 'a search index takes text in the default collation, so leave other columns out of the search of %', path;
  end if;

  -- By numbers too, since a migration can give an old name to a new table or column.
  index_name := 'fence_search_' || md5(concat(relation::oid, org_column, sight.owner_column, columns, array(
    select attnum from pg_attribute where attrelid = relation and attname = any (columns) order by 1)));
  insert into fence.search_indexes values (path, fence.current_module(), index_name, sight.owner_column, columns);
  -- Each search reads all of the entries that are pending, so they are kept few.
  if to_regclass(format('%s.%I', (select relnamespace::regnamespace from pg_class where oid = relation), index_name))
    is null
  then
    execute format('create index %I on %s using gin (%s) with (gin_pending_list_limit = 256)',
      index_name, relation, fence.trigrams_of(org_column, sight.owner_column, columns));
  end if;
  execute format('create policy %I on %s for select to rowfence_core using (true)', 'search_' || md5(path), relation);
  execute format('grant select (%s) on %s to rowfence_core',
    fence.quoted_list(array_remove(columns || org_column || sight.owner_column || resource.key_column, null)),
    relation);
end
$$;

-- `migrate` calls this last. An index outlasts its declaration until then, and so is not built twice.
-- A migration that changes a searched column's type names the table, whose indexes the same run builds again.
create or replace procedure fence.drop_search_indexes(relation regclass default null)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  unwanted regclass;
begin
  with forgotten as (
    delete from fence.search_indexes s using fence.resources r
    where r.path = s.path and to_regclass(r.relation) = drop_search_indexes.relation returning s.module)
  update fence_install.modules set checksum = '' where name in (table forgotten);
  for unwanted in
    select oid from pg_class
    where relname ~ '^fence_search_[0-9a-f]{32}$' and relkind in ('i', 'I') and relowner = 'rowfence_owner'::regrole
      and relname not in (select index_name from fence.search_indexes)
  loop
    execute format('drop index %s', unwanted);
  end loop;
end
$$;

set local role rowfence_core;

-- The keys of the caller's rows that may have all of these words. Null means that the list must look for itself:
-- the words are short, over 1,000 rows may match, or the table is no longer as it was declared.
-- SECURITY DEFINER to use the index.
-- Owner: rowfence_core.
create or replace function fence.search_candidates(path text, words text[]) returns text[]
language plpgsql stable security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  route record;
  org uuid;
  owner uuid;
  wanted bigint[];
  keys text[];
begin
  select * into route from fence.indexed_search(path);
  org := fence.org_as(route.audience);
  owner := case route.owner_kind when 'party' then fence.party_id() when 'member' then fence.member_id() end;
  wanted := fence.trigrams(org, owner, words);
  if (org = fence.org_with_any(variadic route.permissions) and wanted <> '{}') is not true
    or (owner is null) <> (route.owner_column is null)
  then
    return null;
  end if;
  execute format('select array(select %I::text from %s where %s @> $1 limit 1001)',
    route.key_column, route.relation, fence.trigrams_of(route.org_column, route.owner_column, route.columns))
  into keys using wanted;
  return case when cardinality(keys) <= 1000 then keys end;
end
$$;
grant execute on function fence.search_candidates to rowfence_member;
