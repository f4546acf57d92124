-- A load's steps: open, offered, accepted, in_transit, delivered, or cancelled on the way.
-- The actions are SECURITY DEFINER because no audience writes a status, a carrier or a rate.

-- Locks and returns the load, if the caller can see it. Visibility is checked again under the lock, so that a
-- race has one winner. The order is locked first, as it is when the order changes.
create or replace function freight.own_load(load uuid) returns freight.loads
language plpgsql as $$
declare
  staff_org uuid := fence.org_as('staff');
  party uuid := fence.party_id();
  target freight.loads;
begin
  perform from freight.orders
  where id = (select order_id from freight.loads where id = load and (org_id = staff_org or carrier_id = party))
  for no key update;
  select * into target from freight.loads
    where id = load and (org_id = staff_org or carrier_id = party) for no key update;
  perform fence.fail_unseen() where not found;
  return target;
end
$$;

create or replace function freight.offer_load(load uuid, carrier_id uuid, rate numeric) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.loads;
begin
  perform fence.require_audience('staff'), fence.require('loads.update');
  target := freight.own_load(load);
  perform fence.require_state('load', target.status, 'open', 'offered'), freight.check_money('rate', rate);
  perform fence.check_reference('carrier_id', exists (
    select from freight.carriers where id = carrier_id and org_id = fence.org_with('carriers.view')));
  -- Otherwise the carrier's accept could land on a rate that it never saw.
  if target.carrier_id = carrier_id then
    perform fence.fail(409, 'wrong_state', 'The load is offered to this carrier already. Withdraw it first.', 'status');
  end if;
  perform freight.require_insured(carrier_id, target);
  update freight.loads set status = 'offered', carrier_id = offer_load.carrier_id, rate = offer_load.rate
    where id = load;
end
$$;
comment on function freight.offer_load is 'Offer a load to a carrier at a rate, in place of any offer to another.';

create or replace function freight.withdraw_offer(load uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('loads.update');
  select fence.require_state('load', status, 'offered') from freight.own_load(load);
  update freight.loads set status = 'open', carrier_id = null, rate = null where id = load;
$$;
comment on function freight.withdraw_offer is 'Take an offer back.';

create or replace function freight.cancel_load(load uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('loads.update');
  select fence.require_state('load', status, 'open', 'offered', 'accepted') from freight.own_load(load);
  update freight.loads set status = 'cancelled', carrier_id = case status when 'accepted' then carrier_id end
    where id = load;
$$;
comment on function freight.cancel_load is 'Cancel a load before its pickup.';

create or replace function freight.require_rate(offered numeric, seen numeric) returns void
language sql as $$
  select fence.fail(409, 'price_changed', 'The offer has another rate. Read the load again.', 'rate')
  where seen <> offered;
$$;

create or replace function freight.accept_load(load uuid, rate numeric default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('carrier'), fence.require('loads.respond');
  select fence.require_state('load', status, 'offered'), freight.require_insured(carrier_id, l),
    freight.require_rate(l.rate, $2)
  from freight.own_load(load) l;
  update freight.loads set status = 'accepted' where id = load;
$$;
comment on function freight.accept_load is
  'Accept an offer. Its rate, or If-Match, makes sure that it is the one you read.';

create or replace function freight.decline_load(load uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('carrier'), fence.require('loads.respond');
  select fence.require_state('load', status, 'offered') from freight.own_load(load);
  update freight.loads set status = 'open', carrier_id = null, rate = null where id = load;
$$;
comment on function freight.decline_load is 'Decline an offer. The load leaves your sight.';

-- The time of something that is reported afterwards, or else now. The sender's clock may run a little ahead.
create or replace function freight.reported_time(field text, given timestamptz, earliest timestamptz)
returns timestamptz language plpgsql as $$
begin
  if given > now() + interval '5 minutes' or given < earliest then
    perform fence.fail(400, 'invalid_value',
      format('%s must be from %s until now.', fence.camel_case(field), to_json(earliest) #>> '{}'), field);
  end if;
  return least(given, now());
end
$$;

create or replace function freight.report_pickup(load uuid, picked_up_at timestamptz default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loads.track');
  select fence.require_state('load', status, 'accepted') from freight.own_load(load);
  update freight.loads
  set status = 'in_transit', picked_up_at = freight.reported_time('picked_up_at', $2, created_at - interval '90 days')
  where id = load;
$$;
comment on function freight.report_pickup is 'Report that the freight is on the truck, and since when, if not now.';

create or replace function freight.report_delivery(load uuid, delivered_at timestamptz default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loads.track');
  select fence.require_state('load', status, 'in_transit') from freight.own_load(load);
  update freight.loads set status = 'delivered', delivered_at = freight.reported_time('delivered_at', $2, picked_up_at)
  where id = load;
$$;
comment on function freight.report_delivery is 'Report that the freight has arrived, and when, if not now.';

-- This one runs as the carrier, under the table's own policies.
create or replace function freight.assign_load(load uuid, driver_id uuid default null, equipment_id uuid default null)
returns void language plpgsql as $$
begin
  perform fence.require('loads.track');
  update freight.loads l set driver_id = coalesce($2, l.driver_id), equipment_id = coalesce($3, l.equipment_id)
    where id = load;
  perform fence.fail_unseen() where not found;
end
$$;
comment on function freight.assign_load is 'Assign your own driver, equipment or both.';

grant execute on function freight.offer_load, freight.withdraw_offer, freight.cancel_load to rowfence_staff_write;
grant execute on function freight.accept_load, freight.decline_load, freight.assign_load to rowfence_carrier_write;
grant execute on function freight.report_pickup, freight.report_delivery to rowfence_staff_write,
  rowfence_carrier_write;

call fence.expose_action('freight.offer_load', 'staff', '/freight/loads', 'offer');
call fence.expose_action('freight.withdraw_offer', 'staff', '/freight/loads', 'withdraw');
call fence.expose_action('freight.cancel_load', 'staff', '/freight/loads', 'cancel');
call fence.expose_action('freight.report_pickup', 'staff', '/freight/loads', 'pickup');
call fence.expose_action('freight.report_delivery', 'staff', '/freight/loads', 'deliver');
call fence.expose_action('freight.accept_load', 'carrier', '/carrier-portal/loads', 'accept');
call fence.expose_action('freight.decline_load', 'carrier', '/carrier-portal/loads', 'decline');
call fence.expose_action('freight.assign_load', 'carrier', '/carrier-portal/loads', 'assign');
call fence.expose_action('freight.report_pickup', 'carrier', '/carrier-portal/loads', 'pickup');
call fence.expose_action('freight.report_delivery', 'carrier', '/carrier-portal/loads', 'deliver');
call fence.offer_when('/carrier-portal/loads', '{assign}', $$t.status in ('accepted', 'in_transit')$$);
