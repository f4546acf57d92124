-- Which rows of a table came into the caller's sight, changed in it, or left it. These run as the audience's feed
-- role, so the table's own policies judge each version, and what they read is under row security as ever.
--
-- A table gives the sightings of each row that did not stay the same. Null says that it must be read again.

-- Where the changes of a step's inputs may have changed its own rows.
create or replace function fence.probes_for(step fence.feed_steps, inputs fence.sighting[]) returns fence.probe[]
language sql stable as $$
  select array(
    select distinct (own, type, case when own = '' then '' else version ->> theirs end, moment)::fence.probe
    from unnest(inputs) join jsonb_to_recordset(step.links) as links (relation text, theirs text, own text, type text)
        using (relation),
      unnest(array[lower(during), upper(during)]) as moment
    -- A null equals nothing in a policy, but a view may pass one on.
    where moment > 0 and (own = '' or version ->> theirs is not null or step.kind = 'list'));
$$;

-- Each value by which a probe can find this version.
create or replace function fence.handles_of(version jsonb) returns table (column_name text, value text)
language sql immutable as $$
  select * from jsonb_each_text(version) union all values ('', '');
$$;

-- When each version was the committed one. Within a transaction they are counted and not taken in order, since the
-- entries of a trigger's statement come before those of the statement that fired it. A version that was made and
-- ended in one transaction drops out, as nobody else could have read it.
create or replace function fence.lifetimes(step fence.feed_steps, entries core.change_log[], commits fence.commit[])
returns fence.sighting[] language sql stable as $$
  with counted as (
    select fence.key_text(version, step.key_columns) as key, transaction_id, version, min(place) as place,
      sum(case when is_new then 1 else -1 end) as net, min(place) filter (where not is_new) = min(place) as was_there
    from unnest(entries) group by transaction_id, version
  ), effects as (
    select key, transaction_id, bool_and(net = 0) as is_same,
      (array_agg(version) filter (where net < 0))[1] as before, (array_agg(version) filter (where net > 0))[1] as after,
      (array_agg(case when was_there then version end order by place))[1] as first
    from counted group by key, transaction_id
  ), ordered as (
    select case when is_same then first else before end as before, case when is_same then first else after end as after,
      moment, lag(moment) over own as previous, lead(moment) over own as next
    from effects join unnest(commits) using (transaction_id) where not is_same or first is not null
    window own as (partition by key order by moment))
  select array(
    select (step.relation, version, during)::fence.sighting
    from ordered, lateral (values (case when previous is null then before end, int8range(0, moment)),
                                  (after, int8range(moment, next))) as versions (version, during)
    where version is not null);
$$;

-- The rows of the caller's org that these probes lead to, whoever may see them.
-- SECURITY DEFINER because a row that has left the caller's sight is hidden from the feed role too.
create or replace function fence.probed_rows(relation regclass, probes fence.probe[], most int) returns setof jsonb
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  probed record;
begin
  for probed in select column_name, column_type, array_agg(distinct value) as values from unnest(probes) group by 1, 2
  loop
    return query execute format('select to_jsonb(t.*) from %s t where %s limit $2', relation,
      case when probed.column_name = '' then 'true'
           else format('%I = any ($1::%s[])', probed.column_name, probed.column_type::regtype) end)
    using probed.values, most;
  end loop;
end
$$;

-- The transactions that wrote beside the one before them, in each group of moments. Postgres does not record which
-- of two such committed first.
create or replace function fence.overlapping(groups text[], moments bigint[], commits fence.commit[])
returns setof text language sql stable as $$
  select name from (
    select name, snapshot, lag(transaction_id) over (partition by name order by moment) as previous
    from (select distinct * from unnest(groups, moments)) as listed (name, moment) join unnest(commits) using (moment)
  ) as neighbours
  where not pg_visible_in_snapshot(previous, snapshot);
$$;

-- Judges versions again at each moment at which a grant, a parent or another row that their policies read changed.
create or replace function fence.judge_versions(step fence.feed_steps, versions fence.sighting[],
  inputs fence.sighting[], probes fence.probe[], commits fence.commit[]) returns fence.sighting[]
language plpgsql stable as $$
declare
  max_trials int := least(100000, 50000000 / cardinality(inputs));
  keys text[] := array(select fence.key_text(version, step.key_columns) from unnest(versions));
  places bigint[];
  moments bigint[];
  seen fence.sighting[];
begin
  select array_agg(place), array_agg(moment) into places, moments from (
    select ordinality as place, moment
    from unnest(versions) with ordinality v, unnest(array[lower(during), upper(during)]) as moment
    union all
    select ordinality, moment
    from unnest(versions) with ordinality v, fence.handles_of(version) join unnest(probes) p using (column_name, value)
    limit max_trials) as trials;
  if cardinality(places) = max_trials then
    return null;
  end if;

  execute format($sql$
    %s select array(
      select (relation, version, unnest(range_agg(span)))::fence.sighting
      from (select place, relation, version, moment,
              during * int8range(moment, lead(moment) over (partition by place order by moment)) as span
            from (select distinct * from unnest($3, $4)) as trials (place, moment)
            join unnest($2) with ordinality on ordinality = place
            where during @> moment) as "the moment"
      where exists (%s offset 0)
      group by place, relation, version)
    $sql$, step.preface, step.rows_then) into seen using inputs, versions, places, moments;

  -- A row that is hidden at both ends may or may not have been in sight between two overlapping transactions.
  -- Its id could be a leak, and its absence a gap.
  if exists (
    select fence.overlapping(array_agg(key), array_agg(moment), commits)
    from unnest(places, moments) as trials (place, moment)
    join unnest(keys) with ordinality as listed (key, place) using (place)
    except
    select fence.key_text(version, step.key_columns) from unnest(seen) where lower(during) = 0 or upper_inf(during))
  then
    return null;
  end if;
  return array(select s from unnest(seen) s where during <> int8range(0, null));
end
$$;

create or replace function fence.follow_table(step fence.feed_steps, since fence.cursor, commits fence.commit[],
  inputs fence.sighting[], most int) returns fence.sighting[]
language plpgsql stable as $$
declare
  probes fence.probe[] := fence.probes_for(step, inputs);
  entries core.change_log[];
  unchanged jsonb[];
begin
  -- Probes lead to hidden rows too, which a caller could count by varying the limit.
  if probes <> '{}' then
    most := 10000;
  end if;
  -- Where no probe leads, what the policies read has not changed, and they can judge as they stand.
  execute format($sql$
    select array(
      select entry from (select l as entry, version from fence.own_log_since($1, $2) l offset 0) as "the moment"
      where exists (%s offset 0) or $3 <> '{}' and exists (
        select from fence.handles_of(version) where (column_name, value) in (select column_name, value from unnest($3))
        offset 0)
      limit $4)
    $sql$, step.rows_now) into entries using since, step.relation, probes, 2 * most + 1;
  if cardinality(entries) > 2 * most then
    return null;
  elsif probes = '{}' then
    return fence.lifetimes(step, entries, commits);
  end if;

  unchanged := array(select distinct fence.probed_rows(step.relation::regclass, probes, most + 1));
  if cardinality(unchanged) > most then
    return null;
  end if;
  return fence.judge_versions(step, fence.lifetimes(step, entries, commits) || array(
    select (step.relation, version, int8range(0, null))::fence.sighting from unnest(unchanged) as version
    where fence.key_text(version, step.key_columns) not in (
      select fence.key_text(e.version, step.key_columns) from unnest(entries) e)), inputs, probes, commits);
end
$$;

grant execute on function fence.probes_for, fence.handles_of, fence.lifetimes, fence.probed_rows, fence.overlapping,
  fence.judge_versions, fence.follow_table
to rowfence__feed;
