-- The triggers that fence.protect puts on a table, and one for modules to use.

-- Refuses a change unless the row's status is one of those given. Arguments: a noun, then the statuses.
create or replace function fence.only_in_state() returns trigger language plpgsql as $$
begin
  perform fence.require_state(tg_argv[0], old.status, variadic tg_argv[1:]);
  return coalesce(new, old);
end
$$;

-- Refuses a reference to a row that the writer cannot see, as it would one to no row. Arguments: the
-- column, the table that it refers to, and that table's column; then any further pairs of such columns.
-- A policy cannot do this for its own table.
create or replace function fence.require_seen() returns trigger language plpgsql as $$
declare
  own text[] := array[tg_argv[0]] || array(select tg_argv[n] from generate_series(3, tg_nargs - 1, 2) as n);
  other text[] := array(select tg_argv[n] from generate_series(2, tg_nargs - 1, 2) as n);
  is_seen boolean;
begin
  execute (
    select format('select %s or %s or %s',
      string_agg(format('($1).%I is null', own_column), ' or '),
      string_agg(format('($1).%1$I = ($2).%1$I', own_column), ' and '),
      case when bool_and(pg_catalog.has_column_privilege(tg_argv[1], other_column, 'select'))
        then format('exists (select from %s where %s)', tg_argv[1],
          string_agg(format('%I = ($1).%I', other_column, own_column), ' and '))
        else 'false' end)
    from unnest(own, other) as pairs (own_column, other_column))
  into is_seen using new, old;
  perform fence.check_reference(tg_argv[0], is_seen);
  return new;
end
$$;

-- Argument: the column, unless it is updated_at.
create or replace function fence.stamp() returns trigger language plpgsql as $$
begin
  if tg_nargs > 0 then
    return pg_catalog.jsonb_populate_record(new, pg_catalog.jsonb_build_object(tg_argv[0], pg_catalog.now()));
  end if;
  new.updated_at := pg_catalog.now();
  return new;
end
$$;

-- RETURNING fails on a row whose grant an AFTER trigger has yet to write. So the new key is left in
-- fence.outcome, for a second statement to select by. A key of several columns is left as a JSON array.
create or replace function fence.note_key() returns trigger language plpgsql as $$
declare
  version jsonb := pg_catalog.to_jsonb(new);
begin
  if tg_nargs = 1 then
    perform pg_catalog.set_config('fence.outcome', version ->> tg_argv[0], true);
  else
    perform pg_catalog.set_config(
      'fence.outcome', pg_catalog.to_jsonb(array(select version ->> pg_catalog.unnest(tg_argv)))::text, true);
  end if;
  return new;
end
$$;

-- A delete has no WITH CHECK, so its policy alone would skip the rows in silence. An insert or an update
-- needs this too where a trigger with rights of its own fires before WITH CHECK, and may skip it.
create or replace function fence.refuse_quiet_delete() returns trigger language plpgsql as $$
begin
  if pg_catalog.row_security_active(tg_relid) and not fence.is_kept_login() then
    perform fence.require(variadic fence.permissions_for(tg_relid, current_user,
      case tg_op when 'INSERT' then 'a' when 'UPDATE' then 'w' else 'd' end::"char"));
  end if;
  return null;
end
$$;
