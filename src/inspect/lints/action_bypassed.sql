-- A party's writes are for party_writes_guarded_column.
select format('%s.%I', r.name, attname),
  format('The %s audience may write this state, and so get around the rules of %s.', audience, min(c.name)),
  format('revoke %s on %s from %I; -- or say why not with fence.declare_writable',
    string_agg(distinct format('%s (%I)', privilege, attname), ', '), r.name, write_role)
from rights r
cross join lateral (select case command when 'a' then 'insert' when 'w' then 'update' end) as verb (privilege)
join states s on s.relation = r.oid
join callable c on c.oid = any (movers) and audience = any (audiences)
where kind <> 'party' and has_column_privilege(write_role, r.oid, attname, privilege)
  and (r.name, attname) not in (select object, subject from fence.waivers w where w.kind = 'write')
  -- An action that asks no more than the policy does has no rule to get around.
  and (whole_code ~ 'fence\.(require_state\s*\(|fail\s*\(\s*409)'
    or whole_code ~* format($$\m(where|if|when)\M((?!\mthen\M)[^;])*\m%s\M((?!\mthen\M)[^;])*(=|<>|\min)\s*\(?'$$,
      regexp_replace(attname, '\W', '.', 'g'))
    or not exists (select from policies
                   where polrelid = r.oid and polpermissive and polcmd in (command, '*')
                     and fence.permissions_named(rules) @> fence.permissions_named(whole_code)))
group by r.name, attname, audience, write_role
