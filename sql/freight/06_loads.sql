-- Loads. A carrier sees those that are offered or assigned to it. Customers have no grant here,
-- so the rate is out of their reach.
call fence.protect('freight.loads', label_column => 'origin');

create policy own_carrier on freight.loads as restrictive to rowfence_carrier
  using (carrier_id = (select * from fence.my_party_id()));
create policy seen_driver on freight.loads as restrictive for update to rowfence_carrier_write
  with check (fence.check_reference('driver_id', driver_id is null or exists (
    select from freight.drivers r where (r.org_id, r.id) = (loads.org_id, loads.driver_id))));
create policy seen_equipment on freight.loads as restrictive for update to rowfence_carrier_write
  with check (fence.check_reference('equipment_id', equipment_id is null or exists (
    select from freight.equipment r where (r.org_id, r.id) = (loads.org_id, loads.equipment_id))));

create policy read on freight.loads for select to rowfence_staff, rowfence_carrier
  using (org_id = (select * from fence.my_org_with('loads.view')));
create policy add on freight.loads for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('loads.create')));
create policy change on freight.loads for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('loads.update')));
create policy assign on freight.loads for update to rowfence_carrier_write
  using (true) with check (org_id = (select * from fence.my_org_with('loads.track')));

grant select on freight.loads to rowfence_staff, rowfence_carrier;
grant insert (order_id, instructions), update (instructions) on freight.loads to rowfence_staff_write;
grant update (driver_id, equipment_id) on freight.loads to rowfence_carrier_write;

-- SECURITY DEFINER to lock the order, so that it cannot change or be cancelled in between.
create or replace function freight.copy_order_to_load() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  o freight.orders := freight.named_order(new.order_id);
begin
  -- An order may look delivered though a load that was handed back has yet to be replaced.
  perform fence.require_state('order', o.status, 'booked', 'dispatched', 'in_transit')
  where o.status <> 'delivered'
    or not exists (select from freight.loads where order_id = o.id and handed_back_at is not null);
  select o.origin, o.destination, o.commodity, o.weight_lbs, o.pickup_date, o.delivery_date
  into new.origin, new.destination, new.commodity, new.weight_lbs, new.pickup_date, new.delivery_date;
  return new;
end
$$;
create trigger copy_order before insert on freight.loads
  for each row execute function freight.copy_order_to_load();

create trigger assign_in_time before update of driver_id, equipment_id on freight.loads
  for each row execute function fence.only_in_state('load', 'accepted', 'in_transit');

-- A changed order voids any offer, whose terms are no longer true. SECURITY DEFINER because the
-- customer who changes it has no grant on loads.
create or replace function freight.carry_change_to_loads() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  update freight.loads
  set status = case new.status when 'cancelled' then 'cancelled' else 'open' end, carrier_id = null, rate = null,
      (origin, destination, commodity, weight_lbs, pickup_date, delivery_date)
      = (new.origin, new.destination, new.commodity, new.weight_lbs, new.pickup_date, new.delivery_date)
  where order_id = new.id and status in ('open', 'offered');
  return null;
end
$$;
create trigger carry_change_to_loads
  after update of status, origin, destination, commodity, weight_lbs, pickup_date, delivery_date
  on freight.orders for each row
  when (new.status = 'cancelled' and old.status <> 'cancelled'
        or (new.origin, new.destination, new.commodity, new.weight_lbs, new.pickup_date,
          new.delivery_date) is distinct from
           (old.origin, old.destination, old.commodity, old.weight_lbs, old.pickup_date, old.delivery_date))
  execute function freight.carry_change_to_loads();

call fence.expose('freight.loads', 'staff', '/freight/loads');
call fence.expose('freight.loads', 'carrier', '/carrier-portal/loads');

comment on table freight.loads is 'One truck''s share of an order, as its carrier sees it.';
comment on column freight.loads.instructions is 'From the broker, for the carrier.';
comment on column freight.loads.rate is 'What the carrier is paid.';
comment on column freight.loads.amended_at is 'When its rate or its dates last changed after it was accepted.';
comment on column freight.loads.amendment is 'What changed and why, newest first.';
comment on column freight.loads.handed_back_at is 'When its carrier gave it up. It is then cancelled.';
comment on column freight.loads.is_marked_replaced is 'Whether staff said that it needs no new load in its place.';
comment on column freight.loads.hand_back_reason is 'Why its carrier gave it up.';
