select format('permission %s', key),
  'No policy, function or route asks for it, so to withhold it withholds nothing. A rule may have lost it.',
  format('call fence.use_permission(%L, ''Why.''); -- if a page or a program asks for it. Else use it or remove it',
    key)
from core.permissions
where key not in (
  select word[1] from (
    select rules from policies union all select text from code
    union all select pg_get_viewdef(oid) from relations where relkind = 'v'
    union all select pg_get_triggerdef(oid) from pg_trigger where not tgisinternal and tgname !~ 'fence_'
    union all select read_permissions::text from fence.resources
    union all select object from fence.waivers where (kind, subject) = ('use', '')) as sources (text),
    regexp_matches(text, '\w+(?:\.\w+)+', 'g') as word)
