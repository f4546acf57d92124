-- What an operator should know of the org $1 once its rows are in. $2 people of the file are erased again.
select 'The org is closed. It is erased in 30 days, unless an owner restores it.'
from core.orgs where id = $1 and status = 'closed'
union all
select format('%s new accounts have a second factor. It needs the ROWFENCE_SECRET_KEY of the cluster that they left.',
              count(*))
from core.second_factors f join pg_temp.matched_users m on m.new_id = f.user_id and fate = 'new'
where secret is not null having count(*) > 0
union all
select format('%s other people were erased here since this org''s last change. If it has any of them, run '
              '`rowfence erase-user` again.', count(*) - $2::bigint)
from core.audit_log
where org_id = '00000000-0000-0000-0000-000000000000' and action = 'user_erase'
  and created_at > (select created_at from core.audit_log where org_id = $1 order by id desc limit 1)
having count(*) > $2::bigint
