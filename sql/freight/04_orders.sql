-- Orders: draft, booked, then dispatched, in_transit and delivered as their loads move, or cancelled.
-- Carriers have no grant here, so the price is out of their reach.
call fence.protect('freight.orders', label_column => 'origin');
alter table freight.orders alter customer_id set default fence.party_id();

create policy own_customer on freight.orders as restrictive to rowfence_customer
  using (customer_id = (select * from fence.my_party_id()));
create policy seen_customer on freight.orders as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('customer_id', customer_id is null or exists (
    select from freight.customers r where (r.org_id, r.id) = (orders.org_id, orders.customer_id))));

create policy read on freight.orders for select to rowfence_staff, rowfence_customer
  using (org_id = (select * from fence.my_org_with('orders.view')));
create policy add on freight.orders for insert to rowfence_staff_write, rowfence_customer_write
  with check (org_id = (select * from fence.my_org_with('orders.create')));
create policy change on freight.orders for update to rowfence_staff_write, rowfence_customer_write
  using (true) with check (org_id = (select * from fence.my_org_with('orders.update')));
create policy remove on freight.orders for delete to rowfence_staff_write, rowfence_customer_write
  using (org_id = (select * from fence.my_org_with('orders.delete')));

grant select on freight.orders to rowfence_staff, rowfence_customer;
grant insert (origin, destination, reference, commodity, weight_lbs, pickup_date, delivery_date, instructions),
      update (origin, destination, reference, commodity, weight_lbs, pickup_date, delivery_date, instructions),
      delete
on freight.orders to rowfence_staff_write, rowfence_customer_write;
-- A customer names neither its party nor its price.
grant insert (customer_id, price), update (customer_id, price) on freight.orders to rowfence_staff_write;

-- An order that arrives complete is placed at once.
create or replace function freight.book_if_complete() returns trigger language plpgsql as $$
begin
  if new.status = 'draft' and new.customer_id is not null and new.destination ~ '\S' then
    new.status := 'booked';
  end if;
  return new;
end
$$;
create trigger book_if_complete before insert on freight.orders
  for each row execute function freight.book_if_complete();

create or replace function freight.guard_order_edit() returns trigger language plpgsql as $$
begin
  if tg_op = 'DELETE' then
    -- A placed order may have loads or draft invoices, which a customer's failed delete would reveal.
    perform fence.require_state('order', old.status, variadic
      case when fence.org_as('staff') = old.org_id then '{draft,booked,cancelled}' else '{draft}' end::text[]);
    return old;
  end if;

  if new.customer_id is distinct from old.customer_id then
    if old.customer_id is not null then
      perform fence.fail(400, 'unwritable_field', 'An order cannot move to another customer.', 'customer_id');
    end if;
    perform fence.check_reference('customer_id', exists (select from freight.customers where id = new.customer_id));
  end if;
  -- The row is tested before the caller, whom most edits then need not look up.
  if old.status not in ('draft', 'booked')
     and (fence.org_as('staff') = old.org_id and to_jsonb(new) - 'price' = to_jsonb(old) - 'price') is not true
  then
    perform fence.require_state('order', old.status, 'draft', 'booked');
  end if;
  if old.status <> 'draft' and new.destination is distinct from old.destination
    and (new.destination ~ '\S') is not true then
    perform fence.fail(400, 'required', 'A placed order needs a destination.', 'destination');
  end if;
  -- The price was for the freight as it was, so a change to that leaves it to be priced again, unless staff gave a
  -- price in the same write.
  if (new.origin, new.destination, new.commodity, new.weight_lbs)
       is distinct from (old.origin, old.destination, old.commodity, old.weight_lbs) then
    if (current_setting('freight.priced', true) = old.id::text and fence.org_as('staff') = old.org_id) is not true then
      new.price := null;
    end if;
    perform set_config('freight.priced', '', true);
  end if;
  return new;
end
$$;
create trigger guard_edit before update or delete on freight.orders for each row
  when (current_user <> 'rowfence_owner' and row_security_active('freight.orders'::regclass))
  execute function freight.guard_order_edit();

-- Only a trigger's list of columns tells a price that was sent again from one that was left out. It fires first.
create or replace function freight.note_price_given() returns trigger language plpgsql as $$
begin
  perform pg_catalog.set_config('freight.priced', new.id::text, true);
  return new;
end
$$;
create trigger given_price before update of price on freight.orders for each row
  when ((new.origin, new.destination, new.commodity, new.weight_lbs)
        is distinct from (old.origin, old.destination, old.commodity, old.weight_lbs))
  execute function freight.note_price_given();

-- The order, locked, if it is the caller's to see.
create or replace function freight.own_order(order_id uuid) returns freight.orders
language plpgsql as $$
declare
  target freight.orders;
begin
  select * into target from freight.orders
  where id = order_id and (org_id = fence.org_as('staff') or customer_id = fence.party_id()) for no key update;
  perform fence.fail_unseen() where not found;
  return target;
end
$$;

-- The same for an order that staff name in a write. Hidden and missing fail alike.
create or replace function freight.named_order(order_id uuid) returns freight.orders
language plpgsql as $$
declare
  target freight.orders;
begin
  select * into target from freight.orders
  where id = order_id and org_id = fence.org_as('staff') and org_id = fence.org_with('orders.view') for no key update;
  perform fence.check_reference('order_id', found);
  return target;
end
$$;

-- Actions are SECURITY DEFINER because no audience writes a status.

create or replace function freight.place_order(order_id uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.orders;
begin
  perform fence.require('orders.create');
  target := freight.own_order(order_id);
  perform fence.require_state('order', target.status, 'draft');
  if (target.destination ~ '\S') is not true then
    perform fence.fail(400, 'required', 'Give the order a destination first.', 'destination');
  elsif target.customer_id is null then
    perform fence.fail(400, 'required', 'Give the order a customer first.', 'customer_id');
  end if;
  update freight.orders set status = 'booked' where id = order_id;
end
$$;
comment on function freight.place_order is 'Place a draft.';

create or replace function freight.cancel_order(order_id uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.orders;
begin
  perform fence.require('orders.update');
  target := freight.own_order(order_id);
  perform fence.require_state('order', target.status, 'draft', 'booked')
  where target.status <> 'in_transit' or fence.org_as('staff') is null
    or exists (select from freight.shipments s where s.order_id = target.id and status <> 'cancelled');
  update freight.orders set status = 'cancelled' where id = target.id;
end
$$;
comment on function freight.cancel_order is
  'Cancel an order that is not yet dispatched. Staff can also cancel one whose every load was handed back.';

grant execute on function freight.place_order, freight.cancel_order to rowfence_staff_write, rowfence_customer_write;

call fence.expose('freight.orders', 'staff', '/freight/orders');
call fence.expose_action('freight.place_order', 'staff', '/freight/orders', 'place');
call fence.expose_action('freight.cancel_order', 'staff', '/freight/orders', 'cancel');
call fence.expose('freight.orders', 'customer', '/customer-portal/orders');
call fence.expose_action('freight.place_order', 'customer', '/customer-portal/orders', 'place');
call fence.expose_action('freight.cancel_order', 'customer', '/customer-portal/orders', 'cancel');
call fence.offer_when('/customer-portal/orders', '{update}', $$t.status in ('draft', 'booked')$$);
call fence.offer_when('/freight/orders', '{delete}', $$t.status in ('draft', 'booked', 'cancelled')$$);
call fence.offer_when('/customer-portal/orders', '{delete}', $$t.status = 'draft'$$);
call fence.offer_when('/freight/orders', '{place}',
  $$t.status = 'draft' and t.destination ~ '\S' and t.customer_id is not null$$);
call fence.offer_when('/customer-portal/orders', '{place}',
  $$t.status = 'draft' and t.destination ~ '\S' and t.customer_id is not null$$);

comment on table freight.orders is
  'A customer''s request to move freight. One created with a destination is booked at once.';
comment on column freight.orders.reference is 'The customer''s own number, such as a purchase order''s.';
comment on column freight.orders.instructions is 'For the broker. Carriers do not see them.';
comment on column freight.orders.price is
  'What the customer pays. A change of the route or the freight clears it, unless staff send it too.';
comment on constraint orders_origin_given on freight.orders is 'origin must not be blank.';
comment on constraint orders_weight_positive on freight.orders is 'weightLbs must be more than 0.';
comment on constraint orders_price_not_negative on freight.orders is 'price must not be negative.';
comment on constraint orders_dates_in_order on freight.orders is 'deliveryDate must not be before pickupDate.';
