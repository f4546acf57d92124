-- Shipments: what a customer sees of a load, without its carrier or rate. Only the trigger writes them.
call fence.protect('freight.shipments', label_column => 'origin');

create policy own_customer on freight.shipments as restrictive to rowfence_customer
  using (customer_id = (select * from fence.my_party_id()));
create policy read on freight.shipments for select to rowfence_staff, rowfence_customer
  using (org_id = (select * from fence.my_org_with('shipments.view')));
grant select on freight.shipments to rowfence_staff, rowfence_customer;

-- A status changes only inside an action, so this runs as the owner, with the order locked.
create or replace function freight.follow_load() returns trigger language plpgsql as $$
begin
  insert into freight.shipments (id, order_id, customer_id, status, origin, destination, picked_up_at, delivered_at)
  select new.id, o.id, o.customer_id, replace(new.status, 'accepted', 'dispatched'), new.origin, new.destination,
         new.picked_up_at, new.delivered_at
  from freight.orders o where o.id = new.order_id and new.carrier_id is not null
  on conflict (org_id, id) do update
    set (status, picked_up_at, delivered_at) = (excluded.status, excluded.picked_up_at, excluded.delivered_at);

  -- A load that was handed back counts until another is made, after its pickup or else after its hand-back. Each
  -- new load replaces one. If it was picked up, the order is on its way from then on.
  with lost as (
    select id, greatest(created_at, coalesce(picked_up_at, handed_back_at)) as since from freight.loads
    where order_id = new.order_id and handed_back_at is not null and not is_marked_replaced
  ), waiting as (
    select id from (select *, count(*) over (order by since desc) as wanted from lost) as lost
    where wanted > (select count(*) from freight.loads where order_id = new.order_id and created_at > since
                      and (status <> 'cancelled' or handed_back_at is not null)))
  update freight.orders set status = (
    select case when bool_and(l.status = 'delivered') then 'delivered'
                when bool_or(l.status in ('in_transit', 'delivered')) or exists (
                  select from freight.loads h where h.order_id = new.order_id and h.picked_up_at is not null)
                  then 'in_transit'
                when bool_or(l.status = 'accepted') then 'dispatched'
                else 'booked' end
    from freight.loads l
    where l.order_id = new.order_id and (l.status <> 'cancelled' or l.id in (table waiting)))
  where id = new.order_id and status <> 'cancelled';
  return null;
end
$$;
create trigger follow_load after update on freight.loads for each row
  when (new.status <> old.status and new.status not in ('open', 'offered')
    or new.is_marked_replaced <> old.is_marked_replaced)
  execute function freight.follow_load();

call fence.expose('freight.shipments', 'staff', '/freight/shipments');
call fence.expose('freight.shipments', 'customer', '/customer-portal/shipments');

comment on table freight.shipments is 'Freight on its way, from the moment that a carrier accepts it.';
