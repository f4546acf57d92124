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
grant insert (order_id, number, amount, memo, due_date), update (number, amount, memo, due_date), delete
on freight.invoices to rowfence_staff_write;

-- SECURITY DEFINER to lock the order.
create or replace function freight.copy_order_to_invoice() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  o freight.orders := freight.named_order(new.order_id);
begin
  perform fence.require_state('order', o.status, 'booked', 'dispatched', 'in_transit', 'delivered');
  new.customer_id := o.customer_id;
  new.amount := coalesce(new.amount, o.price);
  return new;
end
$$;
create trigger copy_order before insert on freight.invoices
  for each row execute function freight.copy_order_to_invoice();
create trigger drafts_only before update or delete on freight.invoices for each row
  when (current_user <> 'rowfence_owner') execute function fence.only_in_state('invoice', 'draft');

create or replace function freight.move_invoice(invoice uuid, old_status text, new_status text) returns void
language plpgsql as $$
declare
  target freight.invoices;
begin
  select * into target from freight.invoices where id = invoice and org_id = fence.org_as('staff') for no key update;
  perform fence.fail_unseen() where not found;
  perform fence.require_state('invoice', target.status, old_status);
  update freight.invoices i
  set status = new_status, issued_at = coalesce(issued_at, now()), paid_at = case new_status when 'paid' then now() end,
      due_date = coalesce(due_date, current_date + (select payment_terms_days from freight.customers c
        where c.id = i.customer_id))
  where id = invoice;
end
$$;

-- Actions are SECURITY DEFINER because no audience writes a status.

create or replace function freight.issue_invoice(invoice uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('invoices.update');
  select freight.move_invoice(invoice, 'draft', 'issued');
$$;
comment on function freight.issue_invoice is 'Show a draft to its customer. It cannot change after this.';

create or replace function freight.settle_invoice(invoice uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('invoices.update');
  select freight.move_invoice(invoice, 'issued', 'paid');
$$;
comment on function freight.settle_invoice is 'Record that the customer has paid.';

create or replace function freight.void_invoice(invoice uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('invoices.update');
  select freight.move_invoice(invoice, 'issued', 'void');
$$;
comment on function freight.void_invoice is 'Take back an issued invoice.';

grant execute on function freight.issue_invoice, freight.settle_invoice, freight.void_invoice to rowfence_staff_write;

call fence.expose('freight.invoices', 'staff', '/freight/invoices');
call fence.expose_action('freight.issue_invoice', 'staff', '/freight/invoices', 'issue');
call fence.expose_action('freight.settle_invoice', 'staff', '/freight/invoices', 'pay');
call fence.expose_action('freight.void_invoice', 'staff', '/freight/invoices', 'void');
call fence.expose('freight.invoices', 'customer', '/customer-portal/invoices');
call fence.offer_when('/freight/invoices', '{issue}', $$t.status = 'draft'$$);
call fence.offer_when('/freight/invoices', '{pay,void}', $$t.status = 'issued'$$);

comment on table freight.invoices is 'What a customer owes for an order.';
comment on column freight.invoices.amount is 'The order''s price, unless it is given.';
comment on column freight.invoices.due_date is 'By the customer''s terms, unless it is given.';
comment on constraint invoices_amount_given on freight.invoices is
  'amount must not be negative, and must be given if the order has no price.';
