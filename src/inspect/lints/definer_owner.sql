select name, format('It runs as %s, whom the fence does not hold to the caller''s org.', proowner::regrole),
  format('alter routine %s owner to rowfence_owner;', name)
from routines
where prosecdef and matters
  and proowner::regrole::text not in ('rowfence_owner', 'rowfence_trigger', 'rowfence_core', 'rowfence_logins')
  and (proowner::regrole::text, name) not in (
    select 'rowfence__feed_' || a.name, format('fence.changes_for_%s(text,text[],integer)', a.name)
    from fence.audiences a)
