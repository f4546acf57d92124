-- As a List: each list of the feed that is the table or view $1.
select json_build_object(
  'path', l.name, 'audience', l.audience,
  'is_table', l.inputs = array[l.relation] and l.relation in (select relation from fence.tables),
  'ids', format('select k.id from (select %s from %s) t, fence.path_text(to_jsonb(t.*), %L, %L) as k (id) '
    'where k.id is not null and fence.admits(%L, %L)',
    fence.quoted_list(l.key_columns), l.relation, l.key_columns, fence.byte_columns(l.relation::regclass), l.audience,
    coalesce(l.read_permissions, '{}')),
  'entries', (
    select string_agg(format('select %1$I as org_id, %2$L as relation, to_jsonb(t.*) as version from %2$s t '
      'where %1$I in (table stage)', t.org_column, t.relation), ' union all ')
    from fence.feed_steps s join fence.tables t using (relation)
    where (s.audience, s.kind) = (l.audience, 'table') and l.name = any (s.paths)),
  'unlogged', array(
    select distinct s.relation from fence.feed_steps s
    where s.audience = l.audience and s.kind <> 'list' and l.name = any (s.paths) and s.relation <> 'core.standings'
      and (select count(*) from pg_trigger
           where tgrelid = to_regclass(s.relation) and tgenabled in ('O', 'A')
             and (tgfoid = 'fence.log_change'::regproc or tgname = 'fence_audit_insert'
               and s.relation in (select relation from fence.audited_feeds))) < 4))
from fence.feed_steps l where l.kind = 'list' and to_regclass(l.relation) = to_regclass($1) order by l.name
