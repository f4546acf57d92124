-- Quotes: requested, priced, then accepted or declined.
call fence.protect('freight.quotes', label_column => 'origin');
alter table freight.quotes alter customer_id set default fence.party_id();

create policy own_customer on freight.quotes as restrictive to rowfence_customer
  using (customer_id = (select * from fence.my_party_id()));
create policy seen_customer on freight.quotes as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('customer_id', exists (
    select from freight.customers r where (r.org_id, r.id) = (quotes.org_id, quotes.customer_id))));

create policy read on freight.quotes for select to rowfence_staff, rowfence_customer
  using (org_id = (select * from fence.my_org_with('quotes.view')));
create policy add on freight.quotes for insert to rowfence_staff_write, rowfence_customer_write
  with check (org_id = (select * from fence.my_org_with('quotes.create')));

grant select on freight.quotes to rowfence_staff, rowfence_customer;
-- Nobody updates a quote, so the freight that was priced is the freight that is ordered.
grant insert (origin, destination, commodity, weight_lbs, pickup_date)
on freight.quotes to rowfence_staff_write, rowfence_customer_write;
grant insert (customer_id) on freight.quotes to rowfence_staff_write;

-- The quote, locked, if it is the caller's to see.
create or replace function freight.own_quote(quote uuid) returns freight.quotes
language plpgsql as $$
declare
  target freight.quotes;
begin
  select * into target from freight.quotes
  where id = quote and (org_id = fence.org_as('staff') or customer_id = fence.party_id()) for no key update;
  perform fence.fail_unseen() where not found;
  return target;
end
$$;

create or replace function freight.check_money(field text, amount numeric) returns void
language sql as $$
  select fence.fail(400, 'invalid_value',
    format('%s must be from 0 to 9999999999.99, with at most 2 decimals.', field), field)
  where (amount between 0 and 9999999999.99 and amount = round(amount, 2)) is not true;
$$;

-- Actions are SECURITY DEFINER because no audience writes a status or a price.

create or replace function freight.price_quote(quote uuid, price numeric,
  expires_at timestamptz default now() + interval '7 days')
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('quotes.price');
  select fence.require_state('quote', case when q.status = 'priced' and q.expires_at <= now() then
    'expired' else q.status end,
                             'requested', 'expired')
  from freight.own_quote(quote) q;
  select freight.check_money('price', price);
  update freight.quotes set status = 'priced', price = $2, expires_at = $3 where id = quote;
$$;
comment on function freight.price_quote is
  'Price a quote that is new or has expired. By default the price stands for 7 days.';

-- Once a live price has been replaced, an acceptance must say which price it is of.
create or replace function freight.reprice_quote(quote uuid, price numeric,
  expires_at timestamptz default now() + interval '7 days')
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('quotes.price');
  select fence.require_state('quote', status, 'priced') from freight.own_quote(quote);
  select freight.check_money('price', price);
  update freight.quotes set price = $2, expires_at = $3, is_repriced = true where id = quote;
  select fence.log_action('quote_reprice', 'quote', quote::text);
$$;
comment on function freight.reprice_quote is 'Correct a price that is not yet accepted. By default it stands 7 days.';

create or replace function freight.withdraw_quote(quote uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('quotes.price');
  select fence.require_state('quote', status, 'priced') from freight.own_quote(quote);
  update freight.quotes set status = 'requested', price = null, expires_at = null, is_repriced = true where id = quote;
  select fence.log_action('quote_withdraw', 'quote', quote::text);
$$;
comment on function freight.withdraw_quote is 'Take a price back. The request stays, to be priced again.';

create or replace function freight.book_quote(q freight.quotes, seen_price numeric) returns void
language plpgsql as $$
declare
  new_order uuid;
begin
  perform fence.require_state('quote',
    case when q.status = 'priced' and q.expires_at <= clock_timestamp() then 'expired' else q.status end, 'priced');
  if seen_price <> q.price or seen_price is null and q.is_repriced and not fence.is_version_matched() then
    perform fence.fail(409, 'price_changed',
      'The price has changed. Read the quote again, and send its price with the acceptance.', 'price');
  end if;
  insert into freight.orders (customer_id, origin, destination, commodity, weight_lbs, pickup_date, price)
  values (q.customer_id, q.origin, q.destination, q.commodity, q.weight_lbs, q.pickup_date, q.price)
  returning id into new_order;
  update freight.quotes set status = 'accepted', order_id = new_order where id = q.id;
end
$$;

create or replace function freight.accept_quote(quote uuid, price numeric default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('customer'), fence.require('quotes.respond');
  select freight.book_quote(freight.own_quote(quote), price);
$$;
comment on function freight.accept_quote is
  'Accept the price that you name. A quote that isRepriced needs that, or If-Match. orderId is then the new order.';

create or replace function freight.record_quote_accepted(quote uuid, price numeric default null, note text default null)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('quotes.record'), fence.check_length('note', note, 500);
  select freight.book_quote(freight.own_quote(quote), price);
  select fence.log_action('quote_record_accepted', 'quote', quote::text, note);
$$;
comment on function freight.record_quote_accepted is
  'Record that the customer accepted this price, as by phone. The note, such as who did, goes into the audit log.';

create or replace function freight.record_quote_declined(quote uuid, note text default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('quotes.record'), fence.check_length('note', note, 500);
  select fence.require_state('quote', status, 'requested', 'priced') from freight.own_quote(quote);
  update freight.quotes set status = 'declined' where id = quote;
  select fence.log_action('quote_record_declined', 'quote', quote::text, note);
$$;
comment on function freight.record_quote_declined is 'Record that the customer declined, as by phone.';

create or replace function freight.decline_quote(quote uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('customer'), fence.require('quotes.respond');
  select fence.require_state('quote', status, 'requested', 'priced') from freight.own_quote(quote);
  update freight.quotes set status = 'declined' where id = quote;
$$;
comment on function freight.decline_quote is 'Decline a price, or take back a request.';

grant execute on function
  freight.price_quote, freight.reprice_quote, freight.withdraw_quote, freight.record_quote_accepted,
  freight.record_quote_declined
to rowfence_staff_write;
grant execute on function freight.accept_quote, freight.decline_quote to rowfence_customer_write;

call fence.expose('freight.quotes', 'staff', '/freight/quotes');
call fence.expose_action('freight.price_quote', 'staff', '/freight/quotes', 'price');
call fence.expose_action('freight.reprice_quote', 'staff', '/freight/quotes', 'reprice');
call fence.expose_action('freight.withdraw_quote', 'staff', '/freight/quotes', 'withdraw');
call fence.expose_action('freight.record_quote_accepted', 'staff', '/freight/quotes', 'accept');
call fence.expose_action('freight.record_quote_declined', 'staff', '/freight/quotes', 'decline');
call fence.expose('freight.quotes', 'customer', '/customer-portal/quotes');
call fence.expose_action('freight.accept_quote', 'customer', '/customer-portal/quotes', 'accept');
call fence.expose_action('freight.decline_quote', 'customer', '/customer-portal/quotes', 'decline');
call fence.offer_when('/freight/quotes', '{price}',
  $$t.status = 'requested' or t.status = 'priced' and t.expires_at <= now()$$);
call fence.offer_when('/freight/quotes', '{accept}', $$t.status = 'priced' and t.expires_at > now()$$);
call fence.offer_when('/customer-portal/quotes', '{accept}', $$t.status = 'priced' and t.expires_at > now()$$);

comment on table freight.quotes is 'A customer''s request for a price, and the broker''s answer.';
comment on column freight.quotes.expires_at is 'After this the price cannot be accepted.';
comment on column freight.quotes.is_repriced is
  'Whether a live price was replaced, so that an acceptance must name it.';
comment on column freight.quotes.order_id is 'The order that accepting made.';
comment on constraint quotes_origin_given on freight.quotes is 'origin must not be blank.';
comment on constraint quotes_destination_given on freight.quotes is 'destination must not be blank.';
comment on constraint quotes_weight_positive on freight.quotes is 'weightLbs must be more than 0.';
