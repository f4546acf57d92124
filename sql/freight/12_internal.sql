-- Internal notes and margins. No party has a grant on either.
call fence.protect('freight.notes', entity => 'order_note');

create policy seen_order on freight.notes as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('order_id', exists (
    select from freight.orders r where (r.org_id, r.id) = (notes.org_id, notes.order_id))));

create policy read on freight.notes for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('notes.view')));
create policy add on freight.notes for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('notes.create')));
create policy change on freight.notes for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('notes.update')));
create policy remove on freight.notes for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('notes.delete')));

grant select on freight.notes to rowfence_staff;
grant insert (order_id, body), update (body), delete on freight.notes to rowfence_staff_write;

-- It needs both orders.view and loads.view, as it reads both tables as the caller.
-- With no join, a page of it reads only its own orders' loads.
create or replace view freight.margins with (security_invoker) as
select o.org_id, o.id, o.customer_id, o.status, o.origin, o.destination, o.price,
       (select sum(rate) from freight.loads l
        where (l.org_id, l.order_id) = (o.org_id, o.id)
          and l.status in ('accepted', 'in_transit', 'delivered')) as cost,
       o.price - (select sum(rate) from freight.loads l
        where (l.org_id, l.order_id) = (o.org_id, o.id)
          and l.status in ('accepted', 'in_transit', 'delivered')) as margin,
       (select name from freight.customers c where (c.org_id, c.id) = (o.org_id, o.customer_id)) as customer_name
from freight.orders o
where exists (select from freight.loads l
        where (l.org_id, l.order_id) = (o.org_id, o.id)
          and l.status in ('accepted', 'in_transit', 'delivered') offset 0);
grant select on freight.margins to rowfence_staff;

call fence.expose('freight.notes', 'staff', '/freight/notes');
call fence.expose('freight.margins', 'staff', '/freight/margins', base => 'freight.orders', verbs => '{read}');

comment on table freight.notes is 'The broker''s own note on an order.';
comment on constraint notes_body_given on freight.notes is 'body must not be blank.';
comment on view freight.margins is 'An order''s price, less the rates of its accepted loads.';
