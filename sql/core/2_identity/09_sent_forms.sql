-- Which forms a browser has sent, so that a second click or a reload does nothing again, on any server.
-- Both functions are SECURITY DEFINER because no login reads the table.
call fence.seal('core.sent_forms', holds_secrets => true);
create policy core on core.sent_forms to rowfence_core using (true);
grant select, insert, update, delete on core.sent_forms to rowfence_core;

set local role rowfence_core;

-- A claim lapses after two minutes, in case its server has died.
-- Owner: rowfence_core.
create or replace function core.claim_form(form text, out is_first boolean, out answer jsonb)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into core.sent_forms as sent values (fence.hash_proof(form), null, now() + interval '2 minutes')
  on conflict (digest) do update set answer = null, expires_at = excluded.expires_at where sent.expires_at < now();
  is_first := found;
  answer := (select sent.answer from core.sent_forms sent where digest = fence.hash_proof(form));
end
$$;

-- With no answer the form was refused, and can be sent again.
-- Owner: rowfence_core.
create or replace function core.settle_form(form text, answer jsonb) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update core.sent_forms set answer = $2, expires_at = now() + interval '1 day' where digest = fence.hash_proof(form);
  delete from core.sent_forms where digest = fence.hash_proof(form) and $2 is null;
$$;
grant execute on function core.claim_form, core.settle_form to rowfence_auth;

set local role rowfence_owner;
comment on table core.sent_forms is 'A form that was sent in the last day.';
