-- What a module tells `check` and `verify`, beside its claims. None of it changes what anyone may do.

create or replace procedure fence.add_waiver(object text, kind text, subject text, meaning text, rule text default null)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if (meaning ~ '\S') is not true then
    raise 'say why % is meant to be so, for whoever reviews it', object;
  end if;
  insert into fence.waivers values (object, kind, subject, fence.current_module(), meaning, rule)
  on conflict do nothing;
end
$$;

-- Rows that a member reaches with no permission. `rule` is as in fence.claim. The audience may be 'member' or 'party'.
create or replace procedure fence.declare_open(relation regclass, audience text, meaning text, rule text default 'true',
  verbs text[] default '{read}')
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  verb text;
begin
  perform fence.require_known_audience(audience) where audience <> 'party';
  if not verbs <@ '{read,create,change,delete}' then
    raise 'the verbs of fence.declare_open are read, create, change and delete';
  end if;
  foreach verb in array verbs loop
    call fence.add_waiver(relation::text, verb, audience, meaning, rule);
  end loop;
end
$$;

-- A SECURITY DEFINER function that needs no permission.
create or replace procedure fence.declare_open_function(function regproc, meaning text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  call fence.add_waiver(function::oid::regprocedure::text, 'call', '', meaning);
end
$$;

-- A function whose answer tells of rows of the caller's org that they cannot read.
create or replace procedure fence.declare_revealed(function regproc, relation regclass, meaning text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  call fence.add_waiver(function::oid::regprocedure::text, 'reveal', relation::text, meaning);
end
$$;

-- Columns that callers may write, though a policy or an action depends on them.
create or replace procedure fence.declare_writable(relation regclass, columns text[], meaning text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  name text;
begin
  perform fence.require_columns(relation, columns);
  foreach name in array columns loop
    call fence.add_waiver(relation::text, 'write', name, meaning);
  end loop;
end
$$;

-- A permission of another module that this one asks for, or one of its own that only a page or a program asks for.
-- With `object`, that policy or function asks for it on purpose, whatever it is named for.
create or replace procedure fence.use_permission(key text, meaning text, object text default null)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  subject text := case
    when object ~ '^policy ' then (
      select object from pg_policy where format('policy %I on %s', polname, polrelid::regclass) = object)
    when object ~ '\)$' then to_regprocedure(object)::text else to_regproc(object)::oid::regprocedure::text end;
begin
  if subject is null and object is not null then
    raise 'fence.use_permission finds no %. Name one that is made already, as app.approve or policy read on app.notes',
      object;
  end if;
  call fence.add_waiver(key, 'use', coalesce(subject, ''), meaning);
end
$$;

create or replace procedure fence.add_fixture(object text, query text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  perform fence.require_undeclared('the fixture of', object, (select module from fence.fixtures f where f.object = $1));
  insert into fence.fixtures values (object, fence.current_module(), query);
end
$$;

-- `query` gives one row, whose columns take the place of what `verify` would guess. It may use `caller`, as a claim
-- does, and `n`, a number that is new each time.
create or replace procedure fence.declare_fixture(relation regclass, query text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  call fence.add_fixture(relation::text, query);
end
$$;

-- The same for a function's arguments.
create or replace procedure fence.declare_arguments(function regproc, query text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  call fence.add_fixture(function::oid::regprocedure::text, query);
end
$$;
