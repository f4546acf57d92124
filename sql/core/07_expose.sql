-- Routes. Exposing a thing grants nothing: a route offers what its audience's grants allow.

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
  grant_column name default null)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  base := coalesce(base, relation);
  if exists (select from pg_class where oid in (relation, base) and not case relkind
      when 'v' then exists (select from pg_options_to_table(reloptions)
                            where option_name = 'security_invoker' and option_value::boolean)
      else relrowsecurity and relforcerowsecurity end) then
    raise '% cannot be exposed: a table needs fence.protect first, and a view needs security_invoker', relation;
  end if;
  if grants is not null and not fence.has_column(grants, grant_column) then
    raise 'grant_column must name a column of %', grants;
  end if;
  insert into fence.resources values (
    path, fence.current_module(), audience, relation::text, base::text,
    coalesce(key_column, (select t.key_column from fence.tables t where t.relation = base::text), 'id'),
    sort, page_size, search, verbs, read_permissions, grants::text, grant_column);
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

-- {id} in the path is the function's first argument. The others come from the body by name, or
-- from the query string for GET and DELETE.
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
language sql set search_path = pg_catalog, pg_temp set row_security = on as $$
  insert into fence.functions
  values (method, path, fence.current_module(), audience, function::oid::regprocedure::text,
          answers_with, creates, issues_credential, reader);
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
