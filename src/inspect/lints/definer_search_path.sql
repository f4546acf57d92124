select name, 'It runs as its owner with a search_path that a caller can put objects in.',
  format('alter routine %s set search_path = pg_catalog, pg_temp;', name)
from routines
where prosecdef and matters and not exists (
  select from unnest(proconfig) as setting
  where setting = 'search_path=""' or setting ~ '^search_path=(.*, )?pg_temp$' and setting !~ '\mpublic\M|\$user')
