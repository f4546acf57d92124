select name, 'It trusts current_setting, and any login can SET a variable to anything.',
  format('drop %s; -- and write it with the vocabulary, such as (select fence.org_id())', name)
from policies p
where rules ~ '\mcurrent_setting\(' or exists (
  select from pg_depend join routines r on (refclassid, refobjid) = ('pg_proc'::regclass, r.oid)
  where (classid, objid) = ('pg_policy'::regclass, p.oid) and r.name !~ '^fence\.'
    and r.body ~ '\mcurrent_setting\s*\(')
