-- How the servers take turns at sending. One leases a webhook with a proof of its own making, and until the lease
-- ends that proof stands for the webhook's member. All are SECURITY DEFINER, and only the auth login may call them.
set local role rowfence_core;

-- Leases the webhook that has waited longest, of those that may have something to send. An org's slow endpoints
-- cannot take every sender. A cursor is renewed twice a day, so that it does not grow too old in a quiet org.
-- Owner: rowfence_core.
create or replace function core.lease_webhook(proof text) returns table (org uuid, id uuid, cursor text)
language sql security definer set search_path = pg_catalog, pg_temp set jit = off as $$
  update core.webhook_senders set lease_hash = fence.hash_proof(proof), leased_until = now() + interval '40 seconds'
  where (org_id, webhook_id) = (
    select s.org_id, s.webhook_id
    from core.webhook_senders s join core.webhooks w on (w.org_id, w.id) = (s.org_id, s.webhook_id)
    where leased_until <= now()
      and s.org_id not in (select org_id from core.webhook_senders where lease_hash is not null and leased_until > now()
                           group by org_id having count(*) >= 100)
      and (exists (select from core.webhook_deliveries d
                   where (d.org_id, d.webhook_id, d.status) = (w.org_id, w.id, 'pending')
                     and (type = 'test' or w.status = 'active' and retry_at <= now()) offset 0)
        or w.status = 'active' and retry_at <= now() and (
          core.position_age(cursor) > interval '12 hours'
          -- After a restore into another cluster, the cursor may be ahead of every transaction.
          or pg_snapshot_xmax((core.parse_position(s.org_id, cursor)).snapshot)
            > pg_snapshot_xmax(pg_current_snapshot())
          or exists (select from fence.log_since(core.parse_position(s.org_id, cursor)) offset 0)))
    order by leased_until limit 1 for no key update of s skip locked)
  returning org_id, webhook_id, core.encrypt_cursor(cursor);
$$;

-- The webhook that this transaction's proof has leased, locked. Raises if it has none, or its member may not hear.
-- Owner: rowfence_core.
create or replace function core.leased_webhook(out webhook core.webhooks, out sender core.webhook_senders)
language plpgsql as $$
begin
  -- Every writer locks the webhook before its sender.
  select w.* into webhook from core.webhook_senders s
  join core.webhooks w on (w.org_id, w.id) = (s.org_id, s.webhook_id)
  where lease_hash = fence.hash_proof(current_setting('fence.proof')) for no key update of w;
  select * into sender from core.webhook_senders
  where lease_hash = fence.hash_proof(current_setting('fence.proof')) and leased_until > now() for no key update;
  perform fence.fail(401, 'invalid_token', 'The lease has ended.') where not found;
end
$$;

-- What to send next, which renews the lease. With no delivery's id, nothing waits. With no row, nothing may be sent.
-- Owner: rowfence_core.
create or replace function core.next_delivery()
returns table (url text, resources text[], secrets bytea[], id uuid, type text, changes jsonb, since text,
               created_at timestamptz)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  leased record := core.leased_webhook();
  webhook core.webhooks := leased.webhook;
  sender core.webhook_senders := leased.sender;
  is_due boolean := webhook.status = 'active' and sender.retry_at <= now();
begin
  perform fence.admit('member', '{webhooks.manage}');
  update core.webhook_senders set leased_until = now() + interval '40 seconds'
  where (org_id, webhook_id) = (webhook.org_id, webhook.id);
  return query
  select webhook.url::text,
    -- A list may have gone since the webhook named it.
    array(select path from unnest(fence.followed_paths()) as path where (path = any (webhook.resources)) is not false),
    array_remove(array[sender.secret, case when sender.old_secret_until > now() then sender.old_secret end], null),
    d.id, d.type, d.changes, d.since, d.created_at
  from (select) as one left join lateral (
    select * from core.webhook_deliveries d
    where (org_id, webhook_id, status) = (webhook.org_id, webhook.id, 'pending') and (d.type = 'test' or is_due)
    order by d.type desc, d.id limit 1) d on true
  where d.id is not null or is_due;
end
$$;

-- Turns the changes between two cursors into deliveries of a hundred at most.
-- Owner: rowfence_core.
create or replace function core.queue_deliveries(changes jsonb, since text, next_cursor text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  sender core.webhook_senders := (core.leased_webhook()).sender;
begin
  insert into core.webhook_deliveries (org_id, webhook_id, changes, since)
  select sender.org_id, sender.webhook_id, jsonb_agg(change order by n), since
  from jsonb_array_elements(changes) with ordinality as listed (change, n)
  group by (n - 1) / 100 order by (n - 1) / 100;
  update core.webhook_senders set cursor = core.decrypt_cursor(next_cursor)
  where (org_id, webhook_id) = (sender.org_id, sender.webhook_id);
end
$$;

-- A null error means that it arrived. A retry waits twice as long each time, or as long as the endpoint asked, up to
-- an hour. After a day of failures, or a 410, the webhook is paused and its member is told.
-- Owner: rowfence_core.
create or replace function core.record_attempt(delivery uuid, sent jsonb, answer int, fault text, asked_seconds int)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  leased record := core.leased_webhook();
  webhook core.webhooks := leased.webhook;
  sender core.webhook_senders := leased.sender;
  is_test boolean;
begin
  update core.webhook_deliveries
  set changes = sent, attempts = attempts + 1, last_attempt_at = now(), response_status = answer,
    error = left(fault, 500),
    status = case when fault is null then 'delivered' when type = 'test' then 'failed' else 'pending' end
  where (org_id, id, webhook_id) = (webhook.org_id, delivery, webhook.id) returning type = 'test' into is_test;
  if is_test is not false then
    return;
  end if;
  update core.webhook_senders
  set failures = case when fault is null then 0 else failures + 1 end,
    failing_since = case when fault is not null then coalesce(failing_since, now()) end,
    retry_at = now() + interval '1 second' * case when fault is null then 0
      else least(greatest(2 ^ least(failures, 12) * (0.75 + random() / 2), asked_seconds), 3600) end
  where (org_id, webhook_id) = (webhook.org_id, webhook.id);
  if webhook.status = 'active'
     and (answer = 410 or fault is not null and sender.failing_since < now() - interval '1 day') then
    -- The audit log is to say that the system did this, and not the member.
    perform set_config('fence.proof', '', true);
    update core.webhooks set status = 'paused', pause_reason = case answer when 410 then 'gone' else 'failing' end
    where (org_id, id) = (webhook.org_id, webhook.id);
    perform core.notify(user_id, 'webhook_paused', org_id)
    from core.members where (org_id, id) = (webhook.org_id, webhook.member_id);
  end if;
end
$$;

-- Ends the lease. Nobody takes the webhook again before the rest is over.
-- Owner: rowfence_core.
create or replace function core.release_webhook(rest interval) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update core.webhook_senders set lease_hash = null, leased_until = now() + rest
  where lease_hash = fence.hash_proof(current_setting('fence.proof'));
$$;

grant execute on function
  core.lease_webhook, core.next_delivery, core.queue_deliveries, core.record_attempt, core.release_webhook
to rowfence_auth;
