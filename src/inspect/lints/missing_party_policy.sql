-- A policy counts if it asks for the caller's party or member, by itself or through a function, or follows
-- another table's policies.
select distinct name,
  format('The %s audience has a grant and no party policy, so each %1$s sees the rows of the others.', audience),
  coalesce(
    (select format('create policy own_%s on %s as restrictive to %I '
      'using (%I = (select * from fence.my_party_id()));', audience, name, read_role, min(attname))
     from pg_attribute where attrelid = r.oid and attname in (audience || '_id', 'party_id') having count(*) > 0),
    format('revoke all on %s from %I, %I;', name, read_role, write_role))
from rights r
where kind = 'party' and org_column is not null and org_column is distinct from key_column and not exists (
  select from restrictions
  where (relation, audience, command) = (r.oid, r.audience, r.command) and rule !~ '\mOR true\M|\(true OR\M' and (
    rule = 'false' or rule ~ 'fence\.(party_id|party_as|member_id|user_id|org_overseen)\('
    or exists (select from pg_depend join callable c on c.oid = refobjid
               where (classid, objid) = ('pg_policy'::regclass, policy) and whole_code ~ 'fence\.(party|member)_\w+\(')
    or exists (select from pg_depend join tables other on other.oid = refobjid
               where (classid, objid) = ('pg_policy'::regclass, policy) and other.oid <> r.oid
                 and other.relrowsecurity)))
