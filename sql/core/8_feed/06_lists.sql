-- From the sightings of tables to the changes of lists. A list gives each id that changed, whether it is there at the
-- end, and when it last changed. A null id says that the list must be read again.

-- Runs the view over the rows that the caller saw just before and just after each probe, and compares.
create or replace function fence.follow_view(step fence.feed_steps, inputs fence.sighting[], commits fence.commit[])
returns table (id text, is_there boolean, moment bigint)
language plpgsql stable as $$
declare
  -- Beyond these, reading the list again is the cheaper way. The rows are those of one probe.
  max_rows constant int := 5000;
  deadline constant timestamptz := clock_timestamp() + interval '3 seconds';
  probes fence.probe[] := fence.probes_for(step, inputs);
  batch record;
  difference record;
  fruitful text[];
begin
  for batch in
    select array_agg(probe) as probes, case when column_name = '' then 'true'
      when value is null then format('"the row".%I is null', column_name)
      else format('"the row".%I = p.value::%s', column_name, column_type) end as condition
    from (select p as probe, p.*, row_number() over (order by column_name) as n from unnest(probes) p) as numbered
    group by condition, case when column_name = '' then n else n / 200 end
  loop
    if clock_timestamp() > deadline then
      return query select null::text, false, 0::bigint;
      return;
    end if;
    for difference in execute format($sql$
      %s select fence.path_text(shown, $3, $5) as id, bool_or(is_after) as is_there, p.moment,
        concat(p.column_name, ' ', p.value) as probed, max(n) > $4 as is_too_long
      from unnest($2) p,
        lateral (values (p.moment - 1, false), (p.moment, true)) as "the moment" (moment, is_after),
        lateral (select to_jsonb("the row".*), row_number() over () from (%s) as "the row" where %s limit $4 + 1)
          as rows (shown, n)
      group by id, p.moment, probed
      having max(n) > $4 or array_agg(shown::text order by shown::text) filter (where is_after)
        is distinct from array_agg(shown::text order by shown::text) filter (where not is_after)
      $sql$, step.preface, step.rows_then, batch.condition)
      using inputs, batch.probes, step.key_columns, max_rows, fence.byte_columns(step.relation::regclass)
    loop
      if difference.is_too_long then
        return query select null::text, false, 0::bigint;
        return;
      end if;
      fruitful := fruitful || difference.probed;
      return query select difference.id, difference.is_there, difference.moment where difference.id is not null;
    end loop;
  end loop;

  -- Two overlapping transactions that show nothing in one order may have shown a row in the other.
  return query select null::text, false, 0::bigint where exists (
    select fence.overlapping(array_agg(concat(column_name, ' ', value)), array_agg(p.moment), commits)
    from unnest(probes) p
    except select unnest(fruitful));
end
$$;

create or replace function fence.follow_list(step fence.feed_steps, inputs fence.sighting[], commits fence.commit[])
returns table (id text, is_there boolean, moment bigint)
language plpgsql stable as $$
begin
  if step.inputs = array[step.relation] then
    return query
    select key, bool_or(upper_inf(during)), max(coalesce(upper(during), lower(during)))
    from fence.byte_columns(step.relation::regclass) as bytes, unnest(inputs),
      fence.path_text(version, step.key_columns, bytes) as key
    where key is not null group by key;
  else
    return query
    select distinct on (v.id) v.* from fence.follow_view(step, inputs, commits) v
    order by v.id, v.moment desc, v.is_there desc;
  end if;
end
$$;

-- Takes one audience's steps in order. It is STABLE, so all of its queries share the snapshot of the statement that
-- called it. With debug_print_plan, a session would be shown the values that its queries are given.
create or replace function fence.read_changes(audience text, cursor text, paths text[], most int)
returns table (resource text, id text, kind text, moment bigint)
language plpgsql stable set row_security = on set debug_print_plan = off set jit = off set timezone = 'UTC'
  set bytea_output = 'hex' set intervalstyle = 'postgres' set extra_float_digits = 1 as $$
declare
  max_entries constant int := 500000;
  since fence.cursor := fence.open_cursor(cursor);
  log record;
  commits fence.commit[];
  step fence.feed_steps;
  sightings fence.sighting[];
  inputs fence.sighting[];
  own fence.sighting[];
  -- The names of the steps at which something changed, and of those that must be read again.
  changed text[] := '{}';
  lost text[] := '{}';
  is_lost boolean;
begin
  select coalesce(array_agg(relation), '{}') as relations, array_agg(relation) filter (where is_whole) as emptied,
    since.org_id is null or sum(entries) > max_entries or bool_or(relation = '' or is_own_standing) as is_reset
  into log
  from (select relation, count(*) as entries, bool_or(version is null) as is_whole,
          bool_or(relation = 'core.standings' and version ->> 'member_id' = (select fence.member_id()::text))
            as is_own_standing
        from fence.own_log_since(since, null, max_entries + 1) group by relation) as relations;
  if log.relations = '{}' and log.is_reset is not true then
    return;
  elsif log.is_reset is not true then
    commits := array(select distinct on (transaction_id) (transaction_id, place, snapshot)::fence.commit
                     from fence.own_log_since(since, null) order by transaction_id, place desc);
  end if;

  for step in select * from fence.feed_steps s where s.audience = $1 and s.paths && $3 order by place loop
    is_lost := log.is_reset or step.relation = any (log.emptied)
      or lost && (step.inputs || step.resets_on) or changed && step.resets_on;
    if is_lost is not true then
      continue when not changed && step.inputs and (step.kind = 'list' or step.relation <> all (log.relations));
      -- A policy or a view that was changed by hand is not the one that the step repeats.
      is_lost := step.rows_then is null or step.digest <> fence.digest_of(step.definitions, current_user);
      inputs := array(select s from unnest(sightings) s where relation = any (step.inputs));
    end if;

    if not is_lost then
      begin
        if step.kind = 'table' then
          own := fence.follow_table(step, since, commits, inputs, most);
          is_lost := own is null;
          changed := changed || case when own <> '{}' then array[step.name] end;
          sightings := sightings || own;
        elsif step.kind = 'watch' then
          execute format('select exists (select from (select version from fence.own_log_since($1, $2))'
            ' as "the moment" where exists (%s offset 0))', step.rows_now)
          into is_lost using since, step.relation;
        elsif step.read_permissions is null or fence.admits(audience, step.read_permissions) then
          return query
          with listed as (select * from fence.follow_list(step, inputs, commits)),
            verdict as (select count(*) > most or count(*) > count(l.id) as is_reset from listed l)
          select step.name, l.id, case when is_there then 'changed' else 'gone' end, l.moment
          from listed l, verdict where not is_reset
          union all select step.name, null, 'reset', 0 from verdict where is_reset;
        end if;
      -- A past row can make a view or a policy fail, as can a name that was changed by hand. Waiting mends neither.
      exception when data_exception or cardinality_violation or raise_exception or undefined_column or undefined_table
      then
        is_lost := true;
      end;
    end if;
    if is_lost and step.kind = 'list' then
      return query select step.name, null, 'reset', 0::bigint;
    elsif is_lost then
      lost := lost || step.name;
    end if;
  end loop;
end
$$;

grant execute on function fence.follow_view, fence.follow_list, fence.read_changes to rowfence__feed;
