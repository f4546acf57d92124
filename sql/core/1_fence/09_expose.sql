-- Routes. Exposing a thing grants nothing: a route offers what its audience's grants allow.

-- Raises where the catalog shows that one key could name several rows. It cannot show that of a view
-- that joins, groups or filters, unless the view takes writes, which go to its base by the key.
create or replace function fence.require_unique_key(relation regclass, base regclass, key_columns name[],
  takes_writes boolean) returns void
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  source regclass := case
    when (select relkind <> 'v' from pg_class where oid = relation) then relation
    when takes_writes and base <> relation then base
    when pg_relation_is_updatable(relation, false) > 0 and pg_get_viewdef(relation) !~ '\mWHERE\M' then (
      select min(refobjid) from pg_rewrite w
        join pg_depend on (classid, objid, refclassid) = ('pg_rewrite'::regclass, w.oid, 'pg_class'::regclass)
      where ev_class = relation and refobjid <> relation having count(distinct refobjid) = 1) end;
begin
  if exists (select from pg_class where oid = source and relkind in ('r', 'p'))
     and (select bool_and(fence.has_column(source, name)) from unnest(key_columns) as name)
     and not fence.is_unique(source, key_columns || (select org_column from fence.tables t
       where t.relation = source::text) || '{org_id}')
  then
    raise 'the key (%) is not unique in %, so one request could touch several rows. Add a unique index, or pass the '
      'whole key as key_columns',
      fence.quoted_list(key_columns), source;
  end if;
end
$$;

create or replace function fence.require_free_path(path text, earlier text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if path !~ '^([A-Z]+ )?(/([a-z0-9][a-z0-9_-]*|\{id\}))+$' then
    raise 'the path % must be lowercase words, each after a slash, such as /clinic/visits', path;
  end if;
  perform fence.require_undeclared('the route', path, earlier);
end
$$;

create or replace procedure fence.expose(
  relation regclass, audience text, path text,
  -- For a view: the table that takes its writes, and whose policies name its permissions.
  base regclass default null,
  key_column name default null,
  -- The default order, as the sort parameter spells it. Newest first if left out.
  sort text default null,
  -- The columns that q= looks in. Every text column if left out.
  search text[] default null,
  verbs text[] default '{read,create,update,delete}',
  -- For a table whose policies show a few rows to everyone: the permissions that open the route.
  read_permissions text[] default null,
  page_size int default 50,
  -- For per-record grants: the caller's grants, and their column that holds the record's key, or
  -- that matches this relation's column of the same name. Lists start from them. It is a hint for
  -- speed that must cover every visible row, and the policies alone decide.
  grants regclass default null,
  grant_column name default null,
  -- In place of key_column, for a key of several columns. By default the key is the primary key of base, less the org.
  key_columns text[] default null)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  base := coalesce(base, relation);
  perform fence.require_known_audience(audience);
  perform fence.require_free_path(path, (select module from fence.resources r where r.path = expose.path));
  if exists (select from pg_class where oid in (relation, base) and not case relkind
      when 'v' then exists (select from pg_options_to_table(reloptions)
                            where option_name = 'security_invoker' and option_value::boolean)
      else relrowsecurity and relforcerowsecurity end) then
    raise '% cannot be exposed: a table needs fence.protect first, and a view needs security_invoker', relation;
  end if;
  if grants is not null and not fence.has_column(grants, grant_column) then
    raise 'grant_column must name a column of %', grants;
  end if;
  key_columns := coalesce(nullif(key_columns, '{}'), nullif(array[key_column::text], '{null}'),
    nullif(fence.key_of(base,
    coalesce((select org_column from fence.tables t where t.relation = base::text), 'org_id'))::text[], '{}'), '{id}');
  perform fence.require_unique_key(relation, base, key_columns, exists (
    select from fence.audiences a where a.name = audience
      and ('update' = any (verbs) and has_any_column_privilege(write_role, base, 'update')
           or 'delete' = any (verbs) and has_table_privilege(write_role, base, 'delete'))));
  insert into fence.resources values (
    path, fence.current_module(), audience, relation::text, base::text, key_columns[1],
    sort, page_size, search, verbs, read_permissions, grants::text, grant_column, null, key_columns);
end
$$;

-- For a list whose policies say "everything, or else your own". No index serves an OR, so unless the
-- condition holds, the list looks only where the column has a value that the query `own` gives. That is
-- one value, or for the key any number. Like grants, it is a hint that must cover every visible row.
create or replace procedure fence.narrow(path text, column_name name, own text, unless text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  relation text;
begin
  update fence.resources r set narrowing = jsonb_build_object('column', column_name, 'own', own, 'unless', unless)
  where r.path = narrow.path and r.grants is null returning r.relation into relation;
  if not found then
    raise '% must be exposed first, and without grants', path;
  end if;
  execute format('explain select from %s where (%s) or %I in (%s)', relation, unless, column_name, own);
end
$$;

-- {id} in the path is the function's first argument, or under a resource whose key has several columns,
-- its first few. The others come from the body by name, or from the query string for GET and DELETE.
create or replace procedure fence.expose_function(
  function regproc, audience text, method text, path text,
  -- The resource whose record is the answer: the one whose key the function returns, or else {id}.
  answers_with text default null,
  creates boolean default false,
  -- True to run on the auth login, the only one that may call such a function.
  issues_credential boolean default false,
  -- One of the server's readers. It turns the body into the JSON argument `file`, and the other
  -- arguments come from the query string.
  reader text default null)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if method not in ('GET', 'POST', 'PUT', 'DELETE') then
    raise 'the method % must be GET, POST, PUT or DELETE', method;
  end if;
  perform fence.require_known_audience(audience);
  perform fence.require_free_path(method || ' ' || path,
    (select module from fence.functions f where (f.method, f.path) = (expose_function.method, expose_function.path)));
  insert into fence.functions
  values (method, path, fence.current_module(), audience, function::oid::regprocedure::text,
          answers_with, creates, issues_credential, reader);
end
$$;

-- POST {path}/{id}/{action}. A function that returns nothing answers with the record.
create or replace procedure fence.expose_action(
  function regproc, audience text, path text, action text,
  method text default 'POST', answers_with text default null, creates boolean default false)
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if answers_with is null and (select prorettype from pg_proc where oid = function) = 'void'::regtype then
    answers_with := path;
  end if;
  call fence.expose_function(function, audience, method, path || '/{id}/' || action, answers_with, creates);
end
$$;

-- Keeps a function out of batches. A batch can use an answer and then fail, which undoes the call and its audit entry.
create or replace procedure fence.run_alone(function regproc)
language sql set search_path = pg_catalog, pg_temp set row_security = on as $$
  insert into fence.lone_functions values (function::oid::regprocedure::text, fence.current_module())
  on conflict do nothing;
$$;
