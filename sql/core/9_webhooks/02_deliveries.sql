-- What was sent to a webhook, or waits to be. Only its own member reads it, since it holds the ids that they heard.
call fence.protect('core.webhook_deliveries', administrative => true, audited => false);

create policy core on core.webhook_deliveries to rowfence_core using (true);
grant select, insert, update, delete on core.webhook_deliveries to rowfence_core;

create policy own_webhook on core.webhook_deliveries as restrictive to rowfence_member
  using (webhook_id = any (array(select id from core.webhooks where member_id = (select * from fence.my_member_id()))));
create policy read on core.webhook_deliveries for select to rowfence_member
  using (org_id = (select * from fence.my_org_with('webhooks.manage')));

-- It leaves out the cursor, which is long and of use only to the sender.
create or replace view core.webhook_delivery_list with (security_invoker) as
select org_id, id, webhook_id, type, changes, status, attempts, last_attempt_at, response_status, error, replay_of,
  created_at
from core.webhook_deliveries;
grant select on core.webhook_deliveries, core.webhook_delivery_list to rowfence_member;

set local role rowfence_core;

-- Both are SECURITY DEFINER because no audience writes deliveries.

-- Owner: rowfence_core.
create or replace function core.test_webhook(webhook uuid) returns uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.webhooks := core.own_webhook(webhook);
  delivery uuid := fence.new_id();
begin
  perform core.require_allowance('webhook tests of ' || target.member_id, 100, '1 hour', 'webhook tests an hour');
  insert into core.webhook_deliveries (org_id, id, webhook_id, type) values (target.org_id, delivery, webhook, 'test');
  return delivery;
end
$$;
comment on function core.test_webhook is 'Send a test, once and ahead of what waits, even if the webhook is paused.';

-- Owner: rowfence_core.
create or replace function core.replay_delivery(delivery uuid) returns uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  original core.webhook_deliveries := (
    select d from core.webhook_deliveries d where (org_id, id) = (fence.org_id(), delivery));
  target core.webhooks := core.own_webhook(original.webhook_id);
  copy uuid := fence.new_id();
begin
  perform fence.require_state('delivery', original.status, 'delivered', 'failed');
  perform core.require_allowance('webhook replays of ' || target.member_id, 1000, '1 hour', 'replays an hour');
  insert into core.webhook_deliveries (org_id, id, webhook_id, type, changes, since, replay_of)
  values (target.org_id, copy, target.id, original.type, original.changes, original.since, delivery);
  return copy;
end
$$;
comment on function core.replay_delivery is 'Send it again as a new delivery, with what its member would hear now.';
grant execute on function core.test_webhook, core.replay_delivery to rowfence_member_write;

-- Owner: rowfence_core.
create or replace function core.prune_deliveries() returns void
language sql as $$
  delete from core.webhook_deliveries where ctid = any (array(
    select d.ctid from (select distinct org_id from core.webhooks) o, lateral (
      select ctid from core.webhook_deliveries
      where org_id = o.org_id and status <> 'pending'
        and created_at < now() - (select change_days from core.settings) * interval '1 day' limit 50000) d
    limit 50000));
$$;

set local role rowfence_owner;
call fence.schedule('core.prune_deliveries', '1 minute');

call fence.expose('core.webhook_delivery_list', 'member', '/webhook-deliveries', base => 'core.webhook_deliveries',
  search => '{error}');
-- A delivery about a delivery would never end.
call fence.keep_from_feed('/webhook-deliveries');
call fence.expose_action('core.test_webhook', 'member', '/webhooks', 'test', answers_with => '/webhook-deliveries',
  creates => true);
call fence.expose_action('core.replay_delivery', 'member', '/webhook-deliveries', 'replay',
  answers_with => '/webhook-deliveries', creates => true);

call fence.offer_when('/webhooks', '{test}', 't.member_id = (select fence.member_id())');
call fence.offer_when('/webhook-deliveries', '{replay}', $$t.status <> 'pending'$$);

call fence.claim('core.webhook_deliveries', 'staff', 'those of the member''s own webhooks',
  '(t.org_id, t.webhook_id) in (select org_id, id from core.webhooks where member_id = caller.member_id)');
call fence.claim('core.webhook_deliveries', 'party', 'those of the member''s own webhooks',
  '(t.org_id, t.webhook_id) in (select org_id, id from core.webhooks where member_id = caller.member_id)');

comment on table core.webhook_deliveries is 'One message to a webhook. Its id is the header webhook-id.';
comment on view core.webhook_delivery_list is 'One message to a webhook. Its id is the header webhook-id.';
comment on column core.webhook_deliveries.type is 'Whether it has changes, or is a test.';
comment on column core.webhook_deliveries.changes is 'The changes as they were last sent.';
comment on column core.webhook_deliveries.since is 'The cursor after which its changes happened.';
comment on column core.webhook_deliveries.status is 'Only a test fails for good. Changes wait until they arrive.';
comment on column core.webhook_deliveries.attempts is 'How often it was sent.';
comment on column core.webhook_deliveries.last_attempt_at is 'When it was last sent.';
comment on column core.webhook_deliveries.response_status is 'The HTTP status of the last answer, if there was one.';
comment on column core.webhook_deliveries.error is 'Why the last attempt failed.';
comment on column core.webhook_deliveries.replay_of is 'The delivery that this one repeats.';
call fence.comment_columns('core');
