select name, format('It runs as %s, whom the fence does not hold to the caller''s org.', proowner::regrole),
  format('alter routine %s owner to rowfence_owner;', name)
from routines
where prosecdef and matters
  and proowner::regrole::text not in ('rowfence_owner', 'rowfence_trigger', 'rowfence_core', 'rowfence_logins')
