-- The feed as its followers call it, and how a server learns that there is something to read.
set local role rowfence_core;

-- The paths of the lists that the caller follows: those named, or else all.
-- Owner: rowfence_core.
create or replace function fence.followed_paths(resources text[] default null) returns text[]
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  audiences text[] := fence.feed_audiences();
  known text[] := array(select name from fence.feed_steps where kind = 'list' and audience = any (audiences)
                        order by name collate "C");
  unknown text := (select min(coalesce(path, 'null')) from unnest(resources) as path
                   where (path = any (known)) is not true);
begin
  if unknown is not null or resources = '{}' or array_ndims(resources) > 1 then
    perform fence.fail(400, 'unknown_resource', format('resources must name lists that your feed has%s. They are %s.',
      ', unlike "' || left(nullif(unknown, '/'), 100) || '"', array_to_string(known, ', ')), 'resources');
  end if;
  return coalesce(resources, known);
end
$$;
comment on function fence.followed_paths is 'The paths of the lists that your feed has.';

-- SECURITY DEFINER so that nobody can ask for the feed of another audience than their own.
-- Owner: rowfence_core.
create or replace function fence.changes(cursor text, resources text[] default null, max_changes int default 10000)
returns table (resource text, id text, kind text)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  paths text[] := fence.followed_paths(resources);
begin
  if (max_changes between 1 and 250000) is not true then
    perform fence.fail(400, 'invalid_value', 'max_changes must be from 1 to 250000.', 'max_changes');
  end if;
  return query execute (
    select format('select resource, id, kind from (%s) as changes order by moment, resource, id',
      string_agg(format('select * from fence.%I($1, $2, $3)', 'changes_for_' || audience), ' union all '))
    from unnest(fence.feed_audiences()) as audience)
  using cursor, paths, max_changes;
end
$$;
comment on function fence.changes is
  'What changed in your lists after a cursor, oldest first. The kind is changed, gone, or reset with no id.';
grant execute on function fence.changes, fence.followed_paths to rowfence_any;

-- Whose feeds may have something new after a snapshot: an audience's in an org, or one party's or member's. A null
-- stands for all. It only says whom to wake. SECURITY DEFINER because there is no caller.
-- Owner: rowfence_core.
create or replace function core.change_news(orgs uuid[], since pg_snapshot)
returns table (org_id uuid, audience text, owner text, paths text[], entries bigint)
language sql stable security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
  with entries as materialized (
    select nullif(org_id, '00000000-0000-0000-0000-000000000000') as org_id, relation, version
    from fence.entries_after(orgs, since))
  select org_id, audience, version ->> owner_column, paths, count(*)
  from entries join fence.feed_steps s using (relation) where kind <> 'list' group by 1, 2, 3, 4
  union all
  select org_id, null, version ->> 'member_id', null, count(*)
  from entries where relation in ('', 'core.standings') group by 1, 3;
$$;

-- Those of these proofs whose session or key has ended. SECURITY DEFINER as above.
-- Owner: rowfence_core.
create or replace function core.ended_proofs(proofs text[]) returns setof text
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select proof from unnest(proofs) as proof
  where not exists (
    select from core.credentials c
    left join core.sessions n on n.id = c.session_id
    left join core.api_keys k on (k.org_id, k.id) = (c.key_org_id, c.key_id)
    where c.hash = fence.hash_proof(proof) and coalesce(n.expires_at, k.expires_at, 'infinity') > statement_timestamp()
      and (select status from core.users where id = coalesce(n.user_id,
        (select user_id from core.members m where (m.org_id, m.id) = (k.org_id, k.member_id)))) is distinct from
          'suspended'
      and (k.id is null or (select status from core.orgs where id = k.org_id) = 'active')
    offset 0);
$$;
grant execute on function core.change_news, core.ended_proofs to rowfence_auth;
