select format('%s.%I', r.name, attname),
  format('The %s audience may write it, and %s depends on it.', audience, min(dependent)),
  format('revoke %s on %s from %I; -- and change it in an action, or say why not with fence.declare_writable',
    string_agg(distinct format('%s (%I)', privilege, attname), ', '), r.name, write_role)
from rights r
cross join lateral (select case command when 'a' then 'insert' when 'w' then 'update' end) as verb (privilege)
join pg_attribute a on attrelid = r.oid and attnum > 0 and not attisdropped and attname is distinct from org_column
cross join lateral (
  select 'the ' || p.name from policies p
  join pg_depend on (classid, objid, refobjid, refobjsubid) = ('pg_policy'::regclass, p.oid, attrelid, attnum)
  where using_rule ~ format('\m%s\M', regexp_replace(attname, '\W', '.', 'g'))
    -- The party's own policies judge a new value of a key or a reference, and of any column in a new row.
    and not ((command = 'a' or exists (select from pg_constraint where conrelid = attrelid and attnum = any (conkey)
                                         and contype in ('p', 'f'))
                            or exists (select from fence.declared_references
                                       where relation = r.name and attname = any (columns)))
      and (attname = key_column or exists (
        select from restrictions join pg_depend on (classid, objid) = ('pg_policy'::regclass, policy)
        where (relation, restrictions.audience, restrictions.command, refobjid, refobjsubid)
            = (r.oid, r.audience, r.command, attrelid, attnum) and new_row_rule <> 'true')))
  union all
  select 'the row''s state' from states s where (s.relation, s.attname) = (attrelid, a.attname)
) as dependents (dependent)
where kind = 'party' and has_column_privilege(write_role, attrelid, attnum, privilege)
  and (r.name, attname) not in (select object, subject from fence.waivers w where w.kind = 'write')
group by r.name, attname, audience, write_role
