-- One or two loads for each of the first org's newest 50,000 orders, and the peer's way to read them as staff.
-- It can run again.
set session_replication_role = replica;
set client_min_messages = warning;
insert into freight.loads (org_id, id, order_id, origin, destination, commodity, weight_lbs, pickup_date)
select org_id, md5(id::text || n)::uuid, id, origin, destination, commodity, weight_lbs, pickup_date
from (select * from freight.orders where org_id = bench.id('org', 1) order by id desc limit 50000) as newest,
  generate_series(1, 1 + weight_lbs % 2) as n
on conflict do nothing;
vacuum analyze freight.loads;

do $$
declare
  name text;
begin
  if to_regrole('peer_staff') is not null then
    return;
  end if;
  create role peer_staff in role rowfence_any role peer;
  create schema peer_staff;
  grant usage on schema peer_staff to peer_staff;
  foreach name in array '{orders,customers,loads}'::text[] loop
    execute format($sql$
      create policy peer_staff on freight.%1$I to peer_staff
        using (org_id = (select current_setting('jwt.claims.org_id')::uuid));
      create view peer_staff.%1$I with (security_invoker) as select * from freight.%1$I;
      grant select on freight.%1$I, peer_staff.%1$I to peer_staff$sql$, name);
  end loop;
end
$$;
comment on view peer_staff.customers is '@primaryKey org_id,id';
comment on view peer_staff.orders is '@primaryKey org_id,id
@foreignKey (org_id, customer_id) references peer_staff.customers (org_id, id)|@fieldName customer';
comment on view peer_staff.loads is '@primaryKey org_id,id
@foreignKey (org_id, order_id) references peer_staff.orders (org_id, id)|@foreignFieldName loads';
