-- What happens to a load off its usual way: an answer by phone, new terms, and a carrier that gives it up.
-- The actions are SECURITY DEFINER because no audience writes a status, a rate or a load's dates.

create or replace function freight.record_load_accepted(load uuid, rate numeric default null, note text default null)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.loads;
begin
  perform fence.require_audience('staff'), fence.require('loads.record'), fence.check_length('note', note, 500);
  target := freight.own_load(load);
  perform fence.require_state('load', target.status, 'offered'), freight.require_insured(target.carrier_id, target);
  perform freight.require_rate(target.rate, rate);
  update freight.loads set status = 'accepted' where id = load;
  perform fence.log_action('load_record_accepted', 'load', load::text, note);
end
$$;
comment on function freight.record_load_accepted is
  'Record that the carrier accepted the offer, as by phone. The note, such as who did, goes into the audit log.';

create or replace function freight.record_load_declined(load uuid, note text default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('loads.record'), fence.check_length('note', note, 500);
  select fence.require_state('load', status, 'offered') from freight.own_load(load);
  update freight.loads set status = 'open', carrier_id = null, rate = null where id = load;
  select fence.log_action('load_record_declined', 'load', load::text, note);
$$;
comment on function freight.record_load_declined is 'Record that the carrier declined the offer, as by phone.';

-- The carrier cannot read the audit log, so the load itself says what its terms were.
create or replace function freight.amend(was freight.loads, rate numeric, pickup date, delivery date, reason text)
returns void language plpgsql as $$
declare
  amended freight.loads;
begin
  update freight.loads l
  set rate = coalesce($2, l.rate), pickup_date = coalesce(pickup, pickup_date),
    delivery_date = coalesce(delivery, delivery_date), amended_at = now(), amendment = left(concat_ws(' ',
      case when $2 <> l.rate then format('The rate was %s.', l.rate) end,
      case when pickup <> pickup_date then format('The pickup date was %s.', pickup_date) end,
      case when delivery <> delivery_date then format('The delivery date was %s.', delivery_date) end, reason,
      'Before that: ' || nullif(amendment, '')), 2000)
  where id = was.id returning * into amended;
  perform fence.fail(400, 'invalid_value', 'deliveryDate must not be before pickupDate.', 'delivery_date')
  where amended.delivery_date < amended.pickup_date;
  perform freight.require_insured(was.carrier_id, amended)
  where (amended.pickup_date, amended.delivery_date) is distinct from (was.pickup_date, was.delivery_date);
  perform fence.log_action('load_amend', 'load', was.id::text);
end
$$;

create or replace function freight.amend_load(load uuid, rate numeric default null, pickup_date date default null,
  delivery_date date default null, reason text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.loads;
begin
  perform fence.require_audience('staff'), fence.require('loads.record'), fence.check_length('reason', reason, 1000);
  target := freight.own_load(load);
  perform fence.require_state('load', target.status, 'accepted', 'in_transit');
  perform fence.fail(400, 'required', 'Give rate, pickupDate or deliveryDate.', 'rate')
  where num_nonnulls(rate, pickup_date, delivery_date) = 0;
  perform freight.check_money('rate', rate) where rate is not null;
  perform freight.amend(target, rate, pickup_date, delivery_date, reason);
end
$$;
comment on function freight.amend_load is
  'Record a new rate or new dates that the carrier has agreed to. It sees them, with the reason and the old ones.';

create or replace function freight.reschedule_order(order_id uuid, pickup_date date default null,
  delivery_date date default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.orders;
begin
  perform fence.require_audience('staff'), fence.require('loads.record');
  perform fence.require('orders.update');
  target := freight.own_order(order_id);
  perform fence.require_state('order', target.status, 'dispatched', 'in_transit');
  perform fence.fail(400, 'required', 'Give pickupDate or deliveryDate.', 'pickup_date')
  where num_nonnulls(pickup_date, delivery_date) = 0;
  update freight.orders o set pickup_date = coalesce($2, o.pickup_date), delivery_date = coalesce($3, o.delivery_date)
  where id = target.id;
  perform freight.amend(l, null, $2, $3, null) from freight.loads l
  where l.order_id = target.id and status in ('accepted', 'in_transit');
  perform fence.log_action('order_reschedule', 'order', target.id::text);
end
$$;
comment on function freight.reschedule_order is 'Give a dispatched order new dates, and its loads that are under way.';

-- The load stays its carrier's, with its papers, so that a fee can be paid or charged. A new load replaces it.
create or replace function freight.hand_back(load uuid, reason text) returns void
language sql as $$
  select fence.require_state('load', status, 'accepted', 'in_transit'), fence.check_length('reason', reason, 2000)
  from freight.own_load(load);
  update freight.loads set status = 'cancelled', handed_back_at = now(), hand_back_reason = reason where id = load;
  select fence.log_action('load_hand_back', 'load', load::text);
$$;

create or replace function freight.hand_back_load(load uuid, reason text default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('carrier'), fence.require('loads.respond');
  select freight.hand_back(load, reason);
$$;
comment on function freight.hand_back_load is 'Give up a load that you accepted, before or after its pickup.';

create or replace function freight.record_hand_back(load uuid, reason text default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('loads.record');
  select freight.hand_back(load, reason);
$$;
comment on function freight.record_hand_back is
  'Record that the carrier fell through or broke down. The order waits for a new load.';

create or replace function freight.mark_load_replaced(load uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.loads;
begin
  perform fence.require_audience('staff'), fence.require('loads.record');
  target := freight.own_load(load);
  perform fence.fail(409, 'wrong_state', 'The load was not handed back, or is marked already.', 'status')
  where target.handed_back_at is null or target.is_marked_replaced;
  update freight.loads set is_marked_replaced = true where id = load;
end
$$;
comment on function freight.mark_load_replaced is
  'Say that a load which was handed back needs no new one, as when its replacement was booked first.';

grant execute on function
  freight.record_load_accepted, freight.record_load_declined, freight.amend_load, freight.reschedule_order,
  freight.record_hand_back, freight.mark_load_replaced
to rowfence_staff_write;
grant execute on function freight.hand_back_load to rowfence_carrier_write;

call fence.expose_action('freight.record_load_accepted', 'staff', '/freight/loads', 'accept');
call fence.expose_action('freight.record_load_declined', 'staff', '/freight/loads', 'decline');
call fence.expose_action('freight.amend_load', 'staff', '/freight/loads', 'amend');
call fence.expose_action('freight.record_hand_back', 'staff', '/freight/loads', 'hand-back');
call fence.expose_action('freight.mark_load_replaced', 'staff', '/freight/loads', 'mark-replaced');
call fence.expose_action('freight.hand_back_load', 'carrier', '/carrier-portal/loads', 'hand-back');
call fence.expose_action('freight.reschedule_order', 'staff', '/freight/orders', 'reschedule');
call fence.offer_when('/freight/loads', '{hand-back}', $$t.status in ('accepted', 'in_transit')$$);
call fence.offer_when('/carrier-portal/loads', '{hand-back}', $$t.status in ('accepted', 'in_transit')$$);
call fence.offer_when('/freight/loads', '{mark-replaced}', 't.handed_back_at is not null and not t.is_marked_replaced');
call fence.declare_example('/freight/loads/{id}/amend', '{"rate": "750.00", "reason": "A second stop."}');
call fence.declare_example('/freight/orders/{id}/reschedule', '{"deliveryDate": "2099-01-31"}');
