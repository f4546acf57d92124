-- What relates one route to another: foreign keys, and the table columns that a view's columns come from.

-- For each column, the table's column that it shows unchanged, through any number of views.
create or replace function fence.column_origins(relation regclass)
returns table (name name, origin regclass, origin_column name)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if (select relkind <> 'v' from pg_class where oid = relation) then
    return query select attname, relation, attname from pg_attribute
      where attrelid = relation and attnum > 0 and not attisdropped;
    return;
  end if;
  -- Only the view's parse tree has this. The entries of its own select list are those at a depth of two braces.
  return query
  with tokens as (
    select token, sum(case token[1] when '{' then 1 when '}' then -1 else 0 end) over (order by n) as depth
    from pg_rewrite, regexp_matches(ev_action::text,
      '(\\.|[{}]|:resno \d+|:resorigtbl \d+ :resorigcol \d+)', 'g') with ordinality as found (token, n)
    where ev_class = relation and rulename = '_RETURN'
  ), entries as materialized (
    select split_part(token[1], ' ', 2)::oid as source, split_part(token[1], ' ', 4)::int as source_number,
      row_number() over () as number
    from tokens where depth = 2 and starts_with(token[1], ':resorigtbl')
  ), sources as materialized (
    select source, o.* from (select distinct source from entries where source not in (0, relation::oid)) as used,
      fence.column_origins(source) o)
  select own.attname, s.origin, s.origin_column
  from entries e join pg_attribute own on (own.attrelid, own.attnum) = (relation, e.number)
  join pg_attribute shown on (shown.attrelid, shown.attnum) = (e.source, e.source_number)
  join sources s on (s.source, s.name) = (e.source, shown.attname);
end
$$;

-- A view's computed column stands for its base table's column of that name.
create or replace function fence.describe_origins(resource fence.resources) returns json
language plpgsql stable as $$
begin return (
  select coalesce(json_object_agg(name, json_build_array(origin::text, origin_column)), '{}')
  from (select distinct on (name) * from (
      select *, 1 as rank from fence.column_origins(resource.relation::regclass)
      union all
      select *, 2 from fence.column_origins(resource.base::regclass) where resource.base <> resource.relation
    ) as found order by name, rank) as origins);
end
$$;

-- Each foreign key and each declared reference between tables with row security.
create or replace function fence.describe_references() returns json
language plpgsql stable as $$
begin return array_to_json(array(
  select json_build_object('table', relation, 'columns', columns, 'parent', parent, 'parent_columns', parent_columns,
    'restricts', bool_or(restricts) is true, 'is_enforced', count(restricts) > 0,
    'org_column', (select org_column from fence.tables t where t.relation = keys.relation),
    'parent_entity', (select entity from fence.tables t where t.relation = parent))
  from (select conrelid::regclass::text, array_agg(a.attname::text order by n), confrelid::regclass::text,
          array_agg(b.attname::text order by n), confdeltype in ('a', 'r')
        from pg_constraint k join pg_class c on c.oid = conrelid and relrowsecurity
        cross join unnest(conkey, confkey) with ordinality as pair (own, other, n)
        join pg_attribute a on (a.attrelid, a.attnum) = (conrelid, own)
        join pg_attribute b on (b.attrelid, b.attnum) = (confrelid, other)
        where contype = 'f' and conparentid = 0
        group by k.oid, conrelid, confrelid, confdeltype
        union all
        select relation, columns::text[], parent, parent_columns::text[], null from fence.declared_references
       ) as keys (relation, columns, parent, parent_columns, restricts)
  group by relation, columns, parent, parent_columns
  order by relation collate "C", cardinality(columns) desc, columns::text collate "C", parent collate "C"));
end
$$;

-- Shows an audience one column of rows that it may not read, as `expand=customerLabel` on whatever refers to them.
-- The caller needs one of `permissions`, and gets only rows of their own org that meet `rule`, which is SQL over `t`.
create or replace procedure fence.expose_label(
  relation regclass, audience text, label_column name, permissions text[], meaning text, rule text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  known fence.tables := (select t from fence.tables t where t.relation = $1::text);
  reader fence.audiences := (select a from fence.audiences a where a.name = audience);
  key name[] := fence.key_of(relation, known.org_column);
  name text := (select format('%s.%I', relnamespace::regnamespace, format('%s_label_for_%s', known.entity, audience))
                from pg_class where oid = relation);
begin
  perform fence.require_known_audience(audience), fence.require_columns(relation, array[label_column::text]);
  if known.relation is null or cardinality(key) <> 1 then
    raise '% needs fence.protect and a key of one column before fence.expose_label', relation;
  elsif reader.kind not in ('staff', 'party') then
    raise 'a label is for staff or for a party, and % is neither', audience;
  elsif (cardinality(permissions) > 0) is not true then
    raise 'name the permissions that open the label of %', relation;
  elsif rule is null then
    raise 'give the label of % a rule that says which rows it is for. It is ''true'' for all of the org''s', relation;
  end if;
  perform fence.require_undeclared('the label of', relation::text,
    (select module from fence.labels l where (l.relation, l.audience) = ($1::text, $2)));
  -- SECURITY DEFINER because the caller may not read the row. It checks both gates itself.
  execute format($function$
    create or replace function %1$s(%2$s) returns text
    language sql stable strict security definer set search_path = pg_catalog, pg_temp as %3$L$function$,
    name, (select atttypid::regtype from pg_attribute where (attrelid, attname) = (relation, key[1])),
    format('select t.%I::text from %s t where t.%I = $1 and t.%4$I = (select fence.org_as(%5$L))'
           ' and t.%4$I = (select fence.org_with_any(%6$s)) and (%7$s)',
      label_column, relation, key[1], known.org_column, audience,
      (select string_agg(quote_literal(permission), ', ') from unnest(permissions) as permission),
      rule));
  execute format('grant execute on function %s to %I', name, reader.read_role);
  execute format('comment on function %s is %L', name, meaning);
  call fence.add_waiver(name::regproc::oid::regprocedure::text, 'reveal', relation::text, meaning,
    format('it is %I', label_column));
  insert into fence.labels values (relation::text, audience, fence.current_module(), name, key[1]);
end
$$;
