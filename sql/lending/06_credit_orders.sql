-- Credit orders: pending, then completed or cancelled. They follow their loan or lead.
call fence.protect('lending.credit_orders', label_column => 'provider', subject_column => 'record_id');

create policy granted on lending.credit_orders as restrictive to rowfence_staff
  using (exists (select from lending.grants g
    where (g.org_id, g.record_id) = (credit_orders.org_id, credit_orders.record_id) offset 0))
  with check (lending.check_record(loan_id, lead_id));

create policy read on lending.credit_orders for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
create policy add on lending.credit_orders for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('loans.update')));

grant select on lending.credit_orders to rowfence_staff;
grant insert (loan_id, lead_id, provider) on lending.credit_orders to rowfence_staff_write;

create trigger still_granted after insert on lending.credit_orders for each row
  when (row_security_active('lending.credit_orders'::regclass)) execute function lending.check_record_again();

-- The guard is on the order and not on the lead. The lead's delete cascades here and waits for the
-- order's lock, so it sees a completion that raced it. No role is exempt.
create or replace function lending.keep_completed_order() returns trigger language plpgsql as $$
begin
  perform fence.fail(409, 'has_credit_order', 'A lead with a completed credit order cannot be deleted.');
  return old;
end
$$;
create trigger keep_completed before delete on lending.credit_orders for each row
  when (old.status = 'completed' and old.lead_id is not null) execute function lending.keep_completed_order();

create or replace function lending.end_credit_order(credit_order uuid, new_status text, new_score int) returns void
language plpgsql as $$
declare
  target lending.credit_orders;
begin
  select * into target from lending.credit_orders
    where id = credit_order and lending.holds(record_id) for no key update;
  perform fence.fail_unseen() where not found;
  perform fence.require_state('credit order', target.status, 'pending');
  update lending.credit_orders
  set status = new_status, score = new_score, completed_at = case new_status when 'completed' then now() end
  where id = credit_order;
end
$$;

-- Actions are SECURITY DEFINER because no audience writes a status.

create or replace function lending.complete_credit_order(credit_order uuid, score int default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.update');
  select lending.end_credit_order(credit_order, 'completed', score);
$$;
comment on function lending.complete_credit_order is
  'Record that the credit report has come. Its lead can then never be deleted.';

create or replace function lending.cancel_credit_order(credit_order uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.update');
  select lending.end_credit_order(credit_order, 'cancelled', null);
$$;
comment on function lending.cancel_credit_order is 'Cancel a pending credit order.';

grant execute on function lending.complete_credit_order, lending.cancel_credit_order to rowfence_staff_write;

call fence.expose('lending.credit_orders', 'staff', '/lending/credit-orders', grants => 'lending.grants',
  grant_column => 'record_id');
call fence.expose_action('lending.complete_credit_order', 'staff', '/lending/credit-orders', 'complete');
call fence.expose_action('lending.cancel_credit_order', 'staff', '/lending/credit-orders', 'cancel');
call fence.offer_when('/lending/credit-orders', '{complete,cancel}', $$t.status = 'pending'$$);
call fence.offer_when('/lending/leads', '{delete}',
  $$not exists (select from lending.credit_orders o where (o.org_id, o.record_id) = (t.org_id, t.id)
                and o.status = 'completed')$$);

comment on table lending.credit_orders is 'An order for a credit report, for one loan or one lead.';
comment on constraint credit_orders_score_in_range on lending.credit_orders is 'score must be from 250 to 900.';
