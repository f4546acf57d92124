-- Whether one statement for many rows is checked as their writes in turn would be. A policy sees the database as it
-- was before the statement, and AFTER triggers wait for its end. In doubt the answer is no, which is only slower.
create or replace function fence.takes_many(relation regclass) returns boolean
language plpgsql stable as $$
begin return (
  with recursive policies as (
    select oid, concat(case polcmd when 'w' then polqual end, coalesce(polwithcheck, polqual)) as tree from pg_policy
    where polrelid = relation and polcmd in ('a', 'w', '*')
  ), used (class, object, number, is_direct) as (
    select refclassid, refobjid, refobjsubid, true from policies
    join pg_depend on (classid, objid, deptype) = ('pg_policy'::regclass, policies.oid, 'n')
    where tree ~ format(':(relid|funcid|opfuncid) %s ', refobjid)
    union
    select refclassid, refobjid, refobjsubid, false from used
    join pg_rewrite w on (class, object) = ('pg_class'::regclass, ev_class)
    join pg_depend on (classid, objid, deptype) = ('pg_rewrite'::regclass, w.oid, 'n')
  ), triggers as (
    -- In tgtype, 2 is BEFORE, 4 INSERT and 16 UPDATE.
    select tgtype, provolatile, prosrc from pg_trigger join pg_proc p on p.oid = tgfoid
    where tgrelid = relation and not tgisinternal and tgtype & 20 > 0 and pronamespace <> 'fence'::regnamespace)
  select not exists (select from policies where tree ~ format(':relid %s ', relation::oid))
    and not exists (
      select from used where case class
        when 'pg_proc'::regclass then (select pronamespace <> 'fence'::regnamespace from pg_proc where oid = object)
        when 'pg_class'::regclass then case when object = relation then not is_direct else
          -- A trigger may change what a policy reads of another table, though hardly the key that a row refers to.
          exists (select from triggers) and not exists (
            select from pg_constraint where (conrelid, confrelid) = (relation, object) and number = any (confkey))
          end end)
    and not exists (
      select from triggers early where tgtype & 2 > 0 and prosrc ~* '\m(?<!distinct )from\M' and (provolatile <> 'v'
        or exists (select from triggers late where late.tgtype & 2 = 0 and late.tgtype & early.tgtype & 4 > 0))));
end
$$;
