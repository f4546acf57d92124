-- The commonest words of the vocabulary again, in the form that is fastest in a policy:
--
--   using (org_id = (select * from fence.my_org_with('orders.view')))
--
-- Each gives one row, with what its namesake gives. Postgres inlines a function in FROM, so the lookup of the
-- caller's pass becomes a part of the statement's own plan. The namesake is called only if the pass does not say yes.
set local role rowfence_core;

-- Planning a lookup costs more than calling a function does. So the lookup is left out for a session that has never
-- had a proof, as an analyst's, and behind a pooler that keeps no prepared statements. It is IMMUTABLE so that the
-- planner acts on it. That is safe, since the caller is the same whichever it says.
-- Owner: rowfence_core.
create or replace function fence.keeps_plans() returns boolean
language plpgsql immutable parallel safe as $$
begin
  return pg_catalog.current_setting('fence.proof', true) is not null
    and pg_catalog.current_setting('fence.unprepared', true) is distinct from 'on';
end
$$;

-- Postgres would expand the view itself even where it is left out.
-- Owner: rowfence_core.
create or replace function fence.own_pass() returns setof fence.pass
language sql stable parallel restricted rows 1
begin atomic
  select * from fence.pass;
end;

-- Owner: rowfence_core.
create or replace function fence.my_org_as(audience text) returns setof uuid
language sql stable parallel restricted rows 1
begin atomic
  select coalesce(
    case when fence.keeps_plans() then (select org_id from fence.own_pass() p where p.audience = $1) end,
    fence.org_as(audience));
end;
comment on function fence.my_org_as is 'As fence.org_as, for the FROM of a policy''s subquery.';

-- Owner: rowfence_core.
create or replace function fence.my_org_with_any(variadic wanted text[]) returns setof uuid
language sql stable parallel restricted rows 1
begin atomic
  select coalesce(
    case when fence.keeps_plans() then (select org_id from fence.own_pass() p
      where permissions && wanted and (wanted <@ key_permissions) is not false) end,
    fence.org_with_any(variadic wanted));
end;
comment on function fence.my_org_with_any is 'As fence.org_with_any, for the FROM of a policy''s subquery.';

-- Owner: rowfence_core.
create or replace function fence.my_org_with(permission text) returns setof uuid
language sql stable parallel restricted rows 1
begin atomic
  select coalesce(
    case when fence.keeps_plans() then (select org_id from fence.own_pass() p
      where permission = any (permissions) and (permission = any (key_permissions)) is not false) end,
    fence.org_with(permission));
end;
comment on function fence.my_org_with is 'As fence.org_with, for the FROM of a policy''s subquery.';

-- Owner: rowfence_core.
create or replace function fence.my_org_id() returns setof uuid
language sql stable parallel restricted rows 1
begin atomic
  select coalesce(
    case when fence.keeps_plans() then (select org_id from fence.own_pass() p) end,
    fence.org_id());
end;
comment on function fence.my_org_id is 'As fence.org_id, for the FROM of a policy''s subquery.';

-- Owner: rowfence_core.
create or replace function fence.my_member_id() returns setof uuid
language sql stable parallel restricted rows 1
begin atomic
  select coalesce(
    case when fence.keeps_plans() then (select member_id from fence.own_pass() p) end,
    fence.member_id());
end;
comment on function fence.my_member_id is 'As fence.member_id, for the FROM of a policy''s subquery.';

-- Owner: rowfence_core.
create or replace function fence.my_party_id() returns setof uuid
language sql stable parallel restricted rows 1
begin atomic
  select coalesce(
    case when fence.keeps_plans() then (select party_id from fence.own_pass() p) end,
    fence.party_id());
end;
comment on function fence.my_party_id is 'As fence.party_id, for the FROM of a policy''s subquery.';

-- A policy's condition as text, with each of those as its namesake, so that whatever reads a policy knows one form.
-- Owner: rowfence_core.
create or replace function fence.rule_text(rule pg_node_tree, relation oid) returns text
language sql stable
return regexp_replace(pg_get_expr(rule, relation),
  'SELECT (\w+)\.(\w+)\s+FROM fence\.my_(\w+)(\([^()]*\)) \1\(\2\)\)',
  'SELECT fence.\3\4 AS \3)', 'g');

-- What fence.rule_text gives for an audience's fence, without and with a kept login.
-- Owner: rowfence_core.
create or replace function fence.fence_texts(org_column name, audience text) returns text[]
language sql stable
return (select array[rule, format('(%s OR ( SELECT fence.is_kept_login() AS is_kept_login))', rule)]
        from format('(%I = ( SELECT fence.org_as(%L::text) AS org_as))', org_column, audience) as rule);

grant execute on function
  fence.my_org_as, fence.my_org_with, fence.my_org_with_any, fence.my_org_id, fence.my_member_id, fence.my_party_id,
  fence.keeps_plans, fence.own_pass, fence.rule_text, fence.fence_texts
to rowfence_any;
