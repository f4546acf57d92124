-- Decides which account here each user of the file is. It runs as rowfence_core.
insert into pg_temp.matched_users (old_id, email, fate, new_id)
select f.id::uuid, f.email, fate, case fate when 'new' then f.id::uuid when 'known' then coalesce(same.id, other.id) end
from pg_temp.saved_users f
left join core.users same on same.id = f.id::uuid
left join core.users other on other.email = f.email
cross join lateral (
  select array_agg(action) as actions from core.audit_log
  where org_id = '00000000-0000-0000-0000-000000000000' and entity_type = 'user' and entity_id = f.id) as past
cross join lateral (
  select case
    when same.id is not null then 'known'
    -- An account that was deleted or erased after the file was made does not come back.
    when 'user_erase' = any (actions) and other.id is null then 'erased'
    when actions && '{user_erase, user_delete}' then 'deleted'
    when other.id is null then 'new'
    when other.email_verified_at is not null and f.email_verified_at is not null then 'known'
    -- Unless both have confirmed the address, they may be two people.
    else 'clash' end) as decided (fate);

update pg_temp.saved_users set is_super_admin = 'f';
