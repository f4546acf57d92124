-- The outbox, and the single-use tokens of mailed links. A mail is queued in the transaction that
-- calls for it, and only the auth login can take it out, so the API's login never sees a token.
--
-- To revoke a link, delete its mail first. That waits for a sender who is storing the link just then.
call fence.seal('core.outbox');
call fence.seal('core.link_tokens', holds_secrets => true);
create policy core on core.outbox to rowfence_core using (true);
create policy core on core.link_tokens to rowfence_core using (true);
grant select, insert, update, delete on core.outbox, core.link_tokens to rowfence_core;

set local role rowfence_core;

-- A sender's mail follows its earlier mail. A sender with none waiting joins the round that is going out.
-- The statistics usually say that the outbox is empty, so the settings keep each lookup to the end of an index.
-- Owner: rowfence_core.
create or replace function core.next_turn(sender text, priority smallint) returns bigint
language plpgsql stable set enable_seqscan = off set enable_sort = off as $$
begin return coalesce(
  (select turn + 1 from core.outbox o where (o.sender, o.priority) = ($1, $2) and attempts = 0
   order by turn desc limit 1),
  (select turn from core.outbox o where o.priority = $2 and next_attempt_at <= now() order by turn limit 1),
  0);
end
$$;

-- First goes what a person has asked for about their account, then an invite that a person sent, and last a sync's
-- invites and an org's notices. The sender is the org's tenant, or else the client's address.
-- Owner: rowfence_core.
create or replace function core.place_mail() returns trigger
language plpgsql as $$
declare
  org uuid := coalesce(new.invite_org_id, new.about_org);
begin
  new.priority := case when org is null then 1 when new.kind = 'invite' and fence.user_id() is not null then 2
                       else 3 end;
  new.sender := case when org is not null then core.share_name((core.tenant_of(org)).id)
                     else encode(fence.hash_proof(concat((fence.request_details()).address)), 'hex') end;
  new.turn := core.next_turn(new.sender, new.priority);
  return new;
end
$$;
grant execute on function core.place_mail to rowfence_owner;

-- Queues a mail that tells a user of something. Over 20 an hour of one kind are dropped, so that whoever can
-- cause the event cannot flood the mailbox.
-- Owner: rowfence_core.
create or replace function core.notify(user_id uuid, kind text, org uuid default null) returns void
language sql as $$
  insert into core.outbox (kind, user_id, about_org)
  select kind, user_id, org where core.throttle(concat_ws(' ', 'notices', kind, user_id, org), 20, '1 hour') = 0;
$$;

-- Leases the next mail that is due, and keeps `proof` as its link's. If the sender dies, the lease
-- runs out and another tries. SECURITY DEFINER, like the next, because there is no caller.
-- Owner: rowfence_core.
create or replace function core.take_mail(proof text)
returns table (id uuid, kind text, recipient text, org_name text, inviter text, other_email text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  mail core.outbox;
begin
  update core.outbox o set attempts = attempts + 1, next_attempt_at = now() + interval '5 minutes'
  where o.id = (select due.id from core.outbox due where next_attempt_at <= now()
                order by priority, turn, due.id limit 1 for update skip locked)
  returning * into mail;
  if not found then
    return;
  end if;
  insert into core.link_tokens (hash, kind, user_id, invite_org_id, invite_id, expires_at, email)
  select fence.hash_proof(proof), mail.kind, mail.user_id, mail.invite_org_id, mail.invite_id, now() + lifetime,
    mail.recipient
  from (values ('invite', interval '7 days'), ('verify', '7 days'), ('new_email', '1 day'), ('reset', '1 hour'))
    as links (link_kind, lifetime)
  where link_kind = mail.kind;
  return query
    select mail.id, mail.kind, coalesce(mail.recipient, u.email, i.email)::text, o.name::text, sender.name::text,
      mail.other_email
    from (select) as one
    left join core.users u on u.id = mail.user_id
    left join core.invites i on (i.org_id, i.id) = (mail.invite_org_id, mail.invite_id)
    left join core.users sender on sender.id = i.invited_by
    left join core.orgs o on o.id = coalesce(i.org_id, mail.about_org);
end
$$;

-- A retry waits twice as long each time, up to an hour, for five days in all. Returns whether there will be one.
-- Owner: rowfence_core.
create or replace function core.finish_mail(mail uuid, try_again boolean) returns boolean
language sql security definer set search_path = pg_catalog, pg_temp as $$
  delete from core.outbox where id = mail and (not try_again or attempts >= 132);
  update core.outbox
  set next_attempt_at = now() + least(2 ^ (attempts - 1), 3600) * interval '1 second',
    turn = core.next_turn(sender, priority)
  where id = mail;
  select exists (select from core.outbox where id = mail);
$$;

-- Owner: rowfence_core.
create or replace function core.fail_link() returns void language sql as $$
  select fence.fail(400, 'invalid_link', 'This link is unknown, expired or used up. Ask for a new one.', 'token');
$$;

-- Owner: rowfence_core.
create or replace function core.find_link(kind text, proof text) returns core.link_tokens
language plpgsql as $$
declare
  link core.link_tokens;
begin
  select * into link from core.link_tokens t
  where hash = fence.hash_proof(proof) and t.kind = find_link.kind and expires_at > now() for update;
  if not found then
    perform core.fail_link();
  end if;
  return link;
end
$$;

grant execute on function core.take_mail, core.finish_mail to rowfence_auth;

set local role rowfence_owner;
create trigger place before insert on core.outbox for each row execute function core.place_mail();
