-- Invoices: draft, issued, then paid or void. A customer sees its own once they are issued.
call fence.protect('freight.invoices');

create policy own_customer on freight.invoices as restrictive to rowfence_customer
  using (customer_id = (select * from fence.my_party_id()));
create policy issued_only on freight.invoices as restrictive to rowfence_customer
  using (status <> 'draft');

create policy read on freight.invoices for select to rowfence_staff, rowfence_customer
  using (org_id = (select * from fence.my_org_with('invoices.view')));
create policy add on freight.invoices for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('invoices.create')));
create policy change on freight.invoices for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('invoices.update')));
create policy remove on freight.invoices for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('invoices.delete')));

grant select on freight.invoices to rowfence_staff, rowfence_customer;
grant insert (order_id, number, amount, memo, due_date, is_extra), update (number, amount, memo, due_date, is_extra),
  delete
on freight.invoices to rowfence_staff_write;

-- SECURITY DEFINER to lock the order.
create or replace function freight.copy_order_to_invoice() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  o freight.orders := freight.named_order(new.order_id);
begin
  perform fence.require_state('order', o.status, 'booked', 'dispatched', 'in_transit', 'delivered')
  where not (new.is_extra and o.status = 'cancelled' and o.customer_id is not null);
  new.customer_id := o.customer_id;
  new.amount := coalesce(new.amount, case when not new.is_extra then o.price end);
  return new;
end
$$;
create trigger copy_order before insert on freight.invoices
  for each row execute function freight.copy_order_to_invoice();
create trigger drafts_only before update or delete on freight.invoices for each row
  when (current_user <> 'rowfence_owner') execute function fence.only_in_state('invoice', 'draft');

-- Several invoices may share an order's price, and must not pass it. With no price, a new one must not repeat one.
-- SECURITY DEFINER to lock the order, so that two drafts take turns.
create or replace function freight.guard_invoice_total() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  price numeric;
begin
  perform fence.confirm_org(new.org_id);
  select o.price into price from freight.orders o where id = new.order_id for no key update;
  perform fence.fail(409, 'already_invoiced', 'The order is invoiced already. Void or credit that invoice first, '
    'or send isExtra for a charge beside the price.', 'amount')
  from freight.invoices
  where order_id = new.order_id and id <> new.id and status <> 'void' and not is_extra and amount > amount_credited
  having coalesce(sum(amount - amount_credited) + new.amount > price,
    bool_or(amount = new.amount) and tg_op = 'INSERT');
  return null;
end
$$;
create trigger guard_total after insert or update of amount, is_extra on freight.invoices for each row
  when (not new.is_extra) execute function freight.guard_invoice_total();
create trigger guard_issued_total after update of status on freight.invoices for each row
  when (not new.is_extra and old.status = 'draft') execute function freight.guard_invoice_total();

create or replace function freight.mark_reviewed() returns trigger language plpgsql as $$
begin
  new.needs_review := false;
  return new;
end
$$;
create trigger mark_reviewed before update on freight.invoices for each row
  when (old.needs_review and current_user <> 'rowfence_owner') execute function freight.mark_reviewed();

-- An invoice is for the order as it was. A customer must not learn of a draft, so theirs goes through, and the draft
-- then waits for a review. SECURITY DEFINER because the writer need not be able to read invoices.
create or replace function freight.guard_invoiced_order() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.confirm_org(new.org_id);
  perform fence.fail(409, 'already_invoiced', 'The order is invoiced. Before it is rerouted or cancelled, the broker '
    'must void or credit that invoice, or delete it if it is a draft.', 'status')
  where exists (
    select from freight.invoices where order_id = new.id and not is_extra and amount > amount_credited
      and (status in ('issued', 'paid') or status = 'draft' and org_id = fence.org_as('staff')));
  update freight.invoices set needs_review = true where order_id = new.id and status = 'draft' and not is_extra;
  return null;
end
$$;
create trigger guard_invoiced after update of status, origin, destination, commodity, weight_lbs on freight.orders
  for each row when (new.status = 'cancelled' and old.status <> 'cancelled'
    or (new.origin, new.destination, new.commodity, new.weight_lbs)
      is distinct from (old.origin, old.destination, old.commodity, old.weight_lbs))
  execute function freight.guard_invoiced_order();

-- SECURITY DEFINER as above.
create or replace function freight.review_drafts_over_price() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.confirm_org(new.org_id);
  update freight.invoices set needs_review = true
  where order_id = new.id and status = 'draft' and not is_extra and amount > new.price;
  return null;
end
$$;
create trigger review_drafts after update of price on freight.orders for each row
  when (new.price < old.price) execute function freight.review_drafts_over_price();

-- The invoice, locked, if it is the caller's to see. The order is locked first, as it is when the order changes.
create or replace function freight.own_invoice(invoice uuid) returns freight.invoices
language plpgsql as $$
declare
  target freight.invoices;
begin
  perform from freight.orders
  where id = (select order_id from freight.invoices where id = invoice and org_id = fence.org_as('staff'))
  for no key update;
  select * into target from freight.invoices where id = invoice and org_id = fence.org_as('staff') for no key update;
  perform fence.fail_unseen() where not found;
  return target;
end
$$;

-- Actions are SECURITY DEFINER because no audience writes a status.

create or replace function freight.issue_invoice(invoice uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.invoices;
begin
  perform fence.require('invoices.update');
  target := freight.own_invoice(invoice);
  perform fence.require_state('invoice', target.status, 'draft');
  perform fence.fail(409, 'wrong_state', 'The order is cancelled, so only an extra can be issued for it.', 'status')
  from freight.orders where id = target.order_id and status = 'cancelled' and not target.is_extra;
  perform fence.fail(409, 'needs_review', 'The order has changed. Check the amount, and save it again.')
  where target.needs_review;
  update freight.invoices i
  set status = 'issued', issued_at = now(),
    due_date = coalesce(due_date, current_date + (select payment_terms_days from freight.customers c
      where c.id = i.customer_id))
  where id = invoice;
end
$$;
comment on function freight.issue_invoice is 'Show a draft to its customer. It cannot change after this.';

create or replace function freight.void_invoice(invoice uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('invoices.update');
  select fence.require_state('invoice', case when status = 'issued' and amount_paid > 0 then 'paid in part'
    else status end, 'issued') from freight.own_invoice(invoice);
  update freight.invoices set status = 'void' where id = invoice;
$$;
comment on function freight.void_invoice is 'Take back an issued invoice of which nothing is paid.';

grant execute on function freight.issue_invoice, freight.void_invoice to rowfence_staff_write;

call fence.expose('freight.invoices', 'staff', '/freight/invoices');
call fence.expose_action('freight.issue_invoice', 'staff', '/freight/invoices', 'issue');
call fence.expose_action('freight.void_invoice', 'staff', '/freight/invoices', 'void');
call fence.expose('freight.invoices', 'customer', '/customer-portal/invoices');
call fence.offer_when('/freight/invoices', '{issue}', $$t.status = 'draft' and not t.needs_review$$);
call fence.offer_when('/freight/invoices', '{void}', $$t.status = 'issued' and t.amount_paid = 0$$);

do $do$
declare
  is_uninvoiced text := $$ and not exists (select from freight.invoices i
    where (i.org_id, i.order_id) = (t.org_id, t.id) and i.status <> 'void' and not i.is_extra
      and i.amount > i.amount_credited)$$;
begin
  call fence.offer_when('/customer-portal/orders', '{cancel}', $$t.status in ('draft', 'booked')$$ || is_uninvoiced);
  call fence.offer_when('/freight/orders', '{cancel}', $$(t.status in ('draft', 'booked') or t.status = 'in_transit'
    and not exists (select from freight.shipments s
      where (s.org_id, s.order_id) = (t.org_id, t.id) and s.status <> 'cancelled'))$$ || is_uninvoiced);
end
$do$;

comment on table freight.invoices is 'What a customer owes for an order.';
comment on column freight.invoices.amount is 'The order''s price, unless it is given. An extra needs one.';
comment on column freight.invoices.is_extra is 'Whether it is for something beside the price, such as detention.';
comment on column freight.invoices.needs_review is
  'Whether the order changed after this was drafted. Saving it again allows its issue.';
comment on column freight.invoices.amount_paid is 'What the customer has paid, less refunds.';
comment on column freight.invoices.amount_credited is 'The sum of its credit notes.';
comment on column freight.invoices.balance is 'What is still owed. Below zero, it is owed to the customer.';
comment on column freight.invoices.due_date is 'By the customer''s terms, unless it is given.';
comment on constraint invoices_amount_given on freight.invoices is
  'amount must not be negative, and must be given for an extra, or if the order has no price.';
