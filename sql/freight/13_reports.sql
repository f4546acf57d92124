-- Views for analysts. Each reads its tables as the caller, so a name that they may not read is null.

-- Staff read a name in the module's own table. A party has no grant there, and reads its own in core.parties.
create or replace function freight.party_name(org uuid, party uuid) returns text
language plpgsql stable as $$
declare
  seen text;
begin
  if has_table_privilege('freight.customers', 'select') then
    select name into seen from freight.customers where (org_id, id) = (org, party);
  end if;
  if seen is null and has_table_privilege('freight.carriers', 'select') then
    select name into seen from freight.carriers where (org_id, id) = (org, party);
  end if;
  if seen is null and has_table_privilege('core.parties', 'select') then
    select name into seen from core.parties where (org_id, id) = (org, party);
  end if;
  return seen;
end
$$;
grant execute on function freight.party_name to rowfence_any;

create or replace view freight.lanes with (security_invoker) as
select org_id, origin, destination, count(*) as orders, sum(weight_lbs) as weight_lbs,
  round(avg(price), 2) as average_price
from freight.orders where status not in ('draft', 'cancelled')
group by org_id, origin, destination;

create or replace view freight.receivables with (security_invoker) as
select org_id, customer_id, count(*) as invoices, sum(balance) as outstanding,
       coalesce(sum(balance) filter (where due_date < current_date), 0) as overdue,
       freight.party_name(org_id, customer_id) as customer_name
from freight.invoices where status = 'issued'
group by org_id, customer_id;

create or replace view freight.carrier_performance with (security_invoker) as
select org_id, carrier_id, count(*) as delivered_loads,
       count(*) filter (where (delivered_at at time zone 'UTC')::date > delivery_date) as late_loads,
       sum(rate) as earned,
       freight.party_name(org_id, carrier_id) as carrier_name
from freight.loads where status = 'delivered'
group by org_id, carrier_id;

grant select on freight.lanes, freight.receivables to rowfence_staff, rowfence_customer;
grant select on freight.carrier_performance to rowfence_staff, rowfence_carrier;

comment on view freight.lanes is 'Placed orders, by origin and destination.';
comment on view freight.receivables is 'Issued invoices that are not yet paid, by customer.';
comment on view freight.carrier_performance is 'Delivered loads, by carrier.';
