select name,
  case when relrowsecurity then
    'Row security is not forced, so its owner and each definer function see every org''s rows.'
       else 'Row security is off, so any grant on it shows every org''s rows.' end,
  case when relkind = 'f'
    then format('revoke all on %s from %s;', name, (select string_agg(quote_ident(rolname), ', ') from callers))
       else format('alter table %s enable row level security, force row level security;', name) end
from tables t
where not (relrowsecurity and relforcerowsecurity)
  and (is_reachable or is_ours
       or exists (select from pg_inherits join tables parent on parent.oid = inhparent
         where inhrelid = t.oid and parent.relrowsecurity))
