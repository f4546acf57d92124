call fence.protect('freight.orders', label_column => 'origin');

alter table freight.orders alter customer_id set default fence.party_id();

create policy own_customer on freight.orders as restrictive to rowfence_customer
  using (customer_id = (select fence.party_id()));

create policy read on freight.orders for select to rowfence_staff, rowfence_customer
  using (org_id = (select fence.org_with('orders.view')));
create policy add on freight.orders for insert to rowfence_staff_write, rowfence_customer_write
  with check (org_id = (select fence.org_with('orders.create')));
create policy change on freight.orders for update to rowfence_staff_write, rowfence_customer_write
  using (true) with check (org_id = (select fence.org_with('orders.update')));
create policy remove on freight.orders for delete to rowfence_staff_write, rowfence_customer_write
  using (org_id = (select fence.org_with('orders.delete')));

grant select on freight.orders to rowfence_staff, rowfence_customer;
grant insert (origin, destination, reference, commodity, weight_lbs, pickup_date, delivery_date, instructions),
      update (origin, destination, reference, commodity, weight_lbs, pickup_date, delivery_date, instructions),
      delete
on freight.orders to rowfence_staff_write, rowfence_customer_write;
-- A customer names neither its party nor its price.
grant insert (customer_id, price), update (price) on freight.orders to rowfence_staff_write;

call fence.expose('freight.orders', 'staff', '/freight/orders');
call fence.expose('freight.orders', 'customer', '/customer-portal/orders');

comment on table freight.orders is 'A customer''s request to move freight.';
comment on constraint orders_origin_given on freight.orders is 'origin must not be blank.';
comment on constraint orders_weight_positive on freight.orders is 'weightLbs must be more than 0.';
comment on constraint orders_price_not_negative on freight.orders is 'price must not be negative.';
comment on constraint orders_dates_in_order on freight.orders is 'deliveryDate must not be before pickupDate.';
