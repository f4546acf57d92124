-- Payments to carriers: scheduled, then paid.
call fence.protect('freight.payments', label_column => 'reference');

create policy own_carrier on freight.payments as restrictive to rowfence_carrier
  using (carrier_id = (select * from fence.my_party_id()));

create policy read on freight.payments for select to rowfence_staff, rowfence_carrier
  using (org_id = (select * from fence.my_org_with('payments.view')));
create policy add on freight.payments for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('payments.create')));
create policy change on freight.payments for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('payments.update')));
create policy remove on freight.payments for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('payments.delete')));

grant select on freight.payments to rowfence_staff, rowfence_carrier;
grant insert (load_id, kind, amount, reference, due_date), update (amount, reference, due_date), delete
on freight.payments to rowfence_staff_write;

-- It runs as the writer, so a hidden load fails like a missing one.
-- Only the rate waits for delivery. A fee or a chargeback is often for a load that was cancelled or handed back.
create or replace function freight.copy_load_to_payment() returns trigger language plpgsql as $$
declare
  load freight.loads;
begin
  select * into load from freight.loads where (org_id, id) = (new.org_id, new.load_id);
  perform fence.check_reference('load_id', found);
  if new.kind = 'linehaul' then
    perform fence.require_state('load', load.status, 'delivered');
  elsif load.carrier_id is null or load.status = 'offered' then
    perform fence.fail(409, 'wrong_state', 'No carrier has accepted the load.', 'status');
  end if;
  new.carrier_id := load.carrier_id;
  new.amount := coalesce(new.amount, case new.kind when 'linehaul' then load.rate end);
  return new;
end
$$;
create trigger copy_load before insert on freight.payments
  for each row execute function freight.copy_load_to_payment();
create trigger unpaid_only before update or delete on freight.payments
  for each row execute function fence.only_in_state('payment', 'scheduled');

-- SECURITY DEFINER because no audience writes a status.
create or replace function freight.pay_carrier(payment uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require_audience('staff'), fence.require('payments.update');
  update freight.payments set status = 'paid', paid_at = now() where id = payment;
  perform fence.fail_unseen() where not found;
end
$$;
comment on function freight.pay_carrier is 'Record that the carrier has been paid.';
grant execute on function freight.pay_carrier to rowfence_staff_write;

call fence.expose('freight.payments', 'staff', '/freight/payments');
call fence.expose_action('freight.pay_carrier', 'staff', '/freight/payments', 'pay');
call fence.expose('freight.payments', 'carrier', '/carrier-portal/payments');
call fence.offer_when('/freight/payments', '{pay}', $$t.status = 'scheduled'$$);

comment on table freight.payments is 'What a carrier is paid for a load, or charged.';
comment on column freight.payments.kind is 'A load has one linehaul, for its rate. The carrier owes a chargeback.';
comment on column freight.payments.amount is 'For a linehaul it is the load''s rate, unless it is given.';
comment on constraint payments_amount_given on freight.payments is 'amount must be given, and be 0 or more.';
