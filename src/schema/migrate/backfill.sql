
-- For migrations that bring existing tables behind the fence. They run before any module's sql/ folder.

create or replace function fence_install.report_progress(relation regclass, done bigint) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  total bigint := (select sum(greatest(reltuples, 0)) from pg_class where relkind = 'r'
                   and oid in (select relation union select relid from pg_partition_tree(relation)));
begin
  raise info '%: % rows%', relation, done, case when total >= done then ' of about ' || total else '' end;
end
$$;

-- For a table that refers to itself: finds the org of each row, which is `expression` or else that of its
-- nearest ancestor with one. Gives the expression that looks up a row's parent there.
create or replace function fence_install.map_ancestors(relation regclass, expression text, own_columns name[],
  parent_columns name[])
returns text language plpgsql as $$
declare
  definitions text;
  keys text;
  parents text;
  own text;
begin
  select string_agg(format('t.%I as key_%s, t.%I as parent_%2$s', key, n, parent), ', '),
    string_agg(format('m.key_%s', n), ', '), string_agg(format('c.parent_%s', n), ', '),
      string_agg(format('t.%I', parent), ', ')
  into definitions, keys, parents, own
    from unnest(parent_columns, own_columns) with ordinality as pairs (key, parent, n);

  execute format('create temporary table fence_ancestors as select %s, %s as org from %s t', definitions, expression,
    relation);
  execute format('create index on pg_temp.fence_ancestors (%s) where org is null', replace(parents, 'c.', ''));
  analyze pg_temp.fence_ancestors;
  execute format(
    'with recursive found as (
       select *, false as is_new from pg_temp.fence_ancestors where org is not null
       union all
       select %s, m.org, true from found m join pg_temp.fence_ancestors c on (%s) = (%s) and c.org is null)
     insert into pg_temp.fence_ancestors select %1$s, org from found c where is_new',
    (select string_agg(format('c.key_%1$s, c.parent_%1$s', n), ', ') from generate_subscripts(own_columns, 1) as n),
      parents, keys);
  execute format('create index on pg_temp.fence_ancestors (%s)', replace(keys, 'm.', ''));
  return format('(select org from pg_temp.fence_ancestors m where (%s) = (%s) and org is not null)', keys, own);
end
$$;

-- Adds a column that holds each row's org: `expression`, over the row's `columns` as `t`, or else nobody.
-- If the column is there already, only its nulls are filled in.
--
-- It rewrites the table. An UPDATE would fire the table's triggers and rules, check constraints that old
-- rows may break, and leave a dead copy of each row. The search path stays the caller's, which the
-- table's own indexes may need when they are rebuilt.
create or replace procedure fence_install.add_org_column(
  relation regclass, org_column name, columns name[], expression text,
  -- For a table that refers to itself: a row with no org of its own takes that of the row that these name.
  own_columns name[] default null, parent_columns name[] default null,
  -- False for a table that stays outside the fence for now, whose new rows will have no org.
  is_required boolean default true)
language plpgsql as $$
declare
  names text;
  types text;
  arguments text;
  requirement text;
  has_nulls boolean;
  done bigint;
begin
  execute format('alter table %s add if not exists %I uuid', relation, org_column);
  select case when is_required or attnotnull then 'set not null' else 'drop not null' end into requirement
  from pg_attribute where (attrelid, attname) = (relation, org_column);
  execute format('select exists (select from %s where %I is null)', relation, org_column) into has_nulls;
  if not has_nulls then
    execute format('alter table %s alter %I %s', relation, org_column, requirement);
    return;
  elsif own_columns is not null then
    expression := expression || ', ' || fence_install.map_ancestors(relation, expression, own_columns, parent_columns);
  end if;

  select string_agg(quote_ident(attname), ', ' order by n), string_agg(format_type(atttypid, null), ', ' order by n),
    string_agg('$' || n, ', ' order by n)
  into names, types, arguments
  from (select *, row_number() over () as n from pg_attribute
        where attrelid = relation and attname = any (columns || own_columns || org_column)) used;
  create temporary sequence fence_rows_done;
  execute format('create function pg_temp.fence_org_of(%s) returns uuid language plpgsql as %L', types, format(
    'begin
       if nextval(''pg_temp.fence_rows_done'') %% 100000 = 0 then
         perform fence_install.report_progress(%L, currval(''pg_temp.fence_rows_done''));
       end if;
       return (select coalesce(t.%I, %s, fence.nobody()) from (select %s) as t (%s));
     end', relation, org_column, expression, arguments, names));
  execute format('alter table %s alter %2$I type uuid using pg_temp.fence_org_of(%3$s), alter %2$I %4$s',
                 relation, org_column, names, requirement);
  execute format('analyze %s (%I)', relation, org_column);

  done := nextval('pg_temp.fence_rows_done') - 1;
  raise info '%: % rows have their org', relation, done;
  drop function pg_temp.fence_org_of;
  drop sequence pg_temp.fence_rows_done;
  drop table if exists pg_temp.fence_ancestors;
end
$$;

-- Moves a sequence past the ids that an application gave by itself. Unlike setval, this rolls back.
create or replace procedure fence_install.advance_sequence(sequence regclass, relation regclass, id_column name)
language plpgsql as $$
declare
  highest bigint;
  is_behind boolean;
begin
  if (select atttypid = any ('{int2,int4,int8,numeric}'::regtype[]) from pg_attribute
      where (attrelid, attname) = (relation, id_column)) then
    execute format('select max(%1$I) from %2$s where %1$I < 9000000000000000000', id_column, relation) into highest;
    execute format('select last_value + is_called::int::numeric <= $1 from %s', sequence) into is_behind using highest;
  end if;
  if is_behind and (select seqincrement > 0 and seqmax > highest from pg_sequence where seqrelid = sequence) then
    execute format('alter sequence %s restart %s', sequence, highest + 1);
  end if;
end
$$;
