-- Webhooks. Each acts as the member who made it, and is sent that member's feed.
call fence.declare_permission('webhooks.manage', 'Have your own changes sent to a URL.', '{party}');

call fence.protect('core.webhooks', administrative => true, label_column => 'description');
call fence.declare_personal('core.webhooks', 'member_id', '{description}');
call fence.declare_limit('webhooks', 'Webhooks, paused or not.', 1000, 5);
call fence.meter('core.webhooks', 'webhooks');

create policy core on core.webhooks to rowfence_core using (true);
grant select, insert, update (status, pause_reason), delete on core.webhooks to rowfence_core;

-- Visibility. A key reaches only the webhooks that it made, or it could redirect one that hears more than it may.
create policy own_or_staff on core.webhooks as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()) or member_id = (select * from fence.my_member_id()));
create policy own_key on core.webhooks as restrictive to rowfence_member
  using ((select fence.key_id()) is null or key_id = (select fence.key_id()));

-- Permission. Whoever revokes the org's keys can also see where its changes go, and end that.
create policy read_own on core.webhooks for select to rowfence_member
  using (member_id = (select * from fence.my_member_id())
         and org_id = (select * from fence.my_org_with('webhooks.manage')));
create policy read on core.webhooks for select to rowfence_member
  using (org_id = (select * from fence.my_org_with('keys.manage')));
create policy change on core.webhooks for update to rowfence_member_write
  using (member_id = (select * from fence.my_member_id()))
  with check (member_id = (select * from fence.my_member_id())
              and org_id = (select * from fence.my_org_with('webhooks.manage')));

grant select on core.webhooks to rowfence_member;
grant update (url, description, resources) on core.webhooks to rowfence_member_write;

create or replace function core.check_webhook_resources() returns trigger language plpgsql as $$
begin
  if array_ndims(new.resources) = 1 then
    new.resources := array(select '/' || ltrim(btrim(path), '/') from unnest(new.resources) as path);
  end if;
  perform fence.followed_paths(new.resources);
  return new;
end
$$;
create trigger check_resources before update on core.webhooks for each row
  when (new.resources is distinct from old.resources) execute function core.check_webhook_resources();

-- Its secrets, its cursor before encryption, and its lease.
call fence.seal('core.webhook_senders', holds_secrets => true);
create policy core on core.webhook_senders to rowfence_core using (true);
grant select, insert, update on core.webhook_senders to rowfence_core;

set local role rowfence_core;

-- The caller's own webhook, locked. Both gates are here, for the definer functions.
-- Owner: rowfence_core.
create or replace function core.own_webhook(webhook uuid) returns core.webhooks
language plpgsql as $$
declare
  target core.webhooks;
begin
  perform fence.admit('member'), fence.require('webhooks.manage');
  select * into target from core.webhooks
  where (org_id, id, member_id) = (fence.org_id(), webhook, fence.member_id())
    and (fence.key_id() is null or key_id = fence.key_id())
  for no key update;
  perform fence.fail_unseen() where not found;
  return target;
end
$$;

-- A webhook outlasts the session that made it, as a key does. So this is the auth login's, and SECURITY DEFINER.
-- Owner: rowfence_core.
create or replace function core.create_webhook(id uuid, url text, description text, resources text[], secret bytea)
returns core.webhooks language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
  made core.webhooks;
begin
  perform fence.admit('member', '{webhooks.manage}');
  perform fence.fail(403, 'not_a_member', 'Only a member of the org may create a webhook.')
  where caller.member_id is null;
  perform fence.check_length('url', url, 2000), fence.check_length('description', description, 200),
    fence.followed_paths(resources), core.lock_org(caller.org_id);
  if (select count(*) from core.webhooks where (org_id, member_id) = (caller.org_id, caller.member_id)) >= 20 then
    perform fence.fail(409, 'limit_reached', 'A member may have 20 webhooks. Delete one first.');
  end if;
  insert into core.webhooks (org_id, id, member_id, key_id, url, description, resources)
  values (caller.org_id, id, caller.member_id, caller.key_id, url, description, resources) returning * into made;
  insert into core.webhook_senders (org_id, webhook_id, secret, cursor)
  values (caller.org_id, id, secret, core.change_position());
  return made;
end
$$;

-- SECURITY DEFINER because no audience reaches a secret.
-- Owner: rowfence_core.
create or replace function core.rotate_webhook_secret(webhook uuid, new_secret bytea, keeps_old boolean)
returns core.webhooks language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.webhooks := core.own_webhook(webhook);
begin
  update core.webhook_senders
  set secret = new_secret, old_secret = case when keeps_old then secret end, old_secret_until = now() + interval '1 day'
  where (org_id, webhook_id) = (target.org_id, webhook);
  perform core.log_operation('webhook_rotate', 'webhook', webhook, null, target.org_id);
  return target;
end
$$;
grant execute on function core.create_webhook, core.rotate_webhook_secret to rowfence_auth;

-- These three are SECURITY DEFINER because no audience writes a status, or deletes a webhook.

-- Owner: rowfence_core.
create or replace function core.pause_webhook(webhook uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.webhooks := core.own_webhook(webhook);
begin
  perform fence.require_state('webhook', target.status, 'active');
  update core.webhooks set status = 'paused', pause_reason = 'asked' where (org_id, id) = (target.org_id, webhook);
end
$$;
comment on function core.pause_webhook is 'Stop sending. Changes wait for as long as the feed keeps them.';

-- Owner: rowfence_core.
create or replace function core.resume_webhook(webhook uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.webhooks := core.own_webhook(webhook);
begin
  perform fence.require_state('webhook', target.status, 'paused');
  update core.webhooks set status = 'active', pause_reason = null where (org_id, id) = (target.org_id, webhook);
  update core.webhook_senders set failures = 0, failing_since = null, retry_at = now()
  where (org_id, webhook_id) = (target.org_id, webhook);
end
$$;
comment on function core.resume_webhook is 'Send again at once, from the first delivery that did not arrive.';

-- Owner: rowfence_core.
create or replace function core.delete_webhook(webhook uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.webhooks;
begin
  perform fence.admit('member'), fence.require('webhooks.manage', 'keys.manage');
  select * into target from core.webhooks
  where (org_id, id) = (fence.org_administered(), webhook) and (fence.key_id() is null or key_id = fence.key_id())
    and (member_id = fence.member_id() or org_id = fence.org_overseen() and org_id = fence.org_with('keys.manage'));
  if not found then
    perform fence.fail_unseen();
  elsif target.member_id is distinct from fence.member_id() and core.outranks_caller(target.org_id, target.member_id)
  then
    perform fence.fail(403, 'outranked', 'This webhook''s member outranks you.');
  end if;
  delete from core.webhooks where (org_id, id) = (target.org_id, webhook);
end
$$;
comment on function core.delete_webhook is 'Delete a webhook of your own, or with keys.manage any, and its deliveries.';
grant execute on function core.pause_webhook, core.resume_webhook, core.delete_webhook to rowfence_member_write;

set local role rowfence_owner;

call fence.expose('core.webhooks', 'member', '/webhooks', verbs => '{read,update}');
call fence.expose_function('core.delete_webhook', 'member', 'DELETE', '/webhooks/{id}');
call fence.expose_action('core.pause_webhook', 'member', '/webhooks', 'pause');
call fence.expose_action('core.resume_webhook', 'member', '/webhooks', 'resume');

call fence.offer_when('/webhooks', '{pause}', $$t.status = 'active' and t.member_id = (select fence.member_id())$$);
call fence.offer_when('/webhooks', '{resume}', $$t.status = 'paused' and t.member_id = (select fence.member_id())$$);
call fence.offer_when('/webhooks', '{delete}',
  't.member_id = (select fence.member_id()) or core.is_under_caller(t.member_id)');

call fence.claim('core.webhooks', 'party', 'the member''s own', 't.member_id = caller.member_id');
call fence.declare_fixture('core.webhooks', $$select 'https://example.com/hooks' as url$$);

comment on table core.webhooks is 'A URL to which a member''s changes are sent.';
comment on column core.webhooks.member_id is 'The member as whom it hears.';
comment on column core.webhooks.key_id is 'The key that made it, if one did. It hears no more, and ends with that key.';
comment on column core.webhooks.url is 'Where each delivery is posted.';
comment on column core.webhooks.resources is 'The paths of the lists that it follows. Null stands for all.';
comment on column core.webhooks.pause_reason is 'Its member asked, it failed for a day, or its URL answered 410.';
comment on constraint webhooks_url_form on core.webhooks is
  'url must start with http:// or https://, and have no space and no user name.';
