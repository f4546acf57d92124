-- Each order runs through the real actions, as the account that would call them.

create procedure demo.attach(kind text, visibility text, load uuid, file_name text, words text) language plpgsql as $$
declare
  contents bytea := convert_to(words || E'\n', 'UTF8');
  document uuid;
begin
  insert into freight.documents (kind, visibility, load_id, file_name, content_type, size_bytes, sha256)
  values (kind, visibility, load, file_name, 'text/plain', length(contents), encode(sha256(contents), 'hex'))
  returning id into document;
  insert into freight.document_chunks (record_id, position, bytes) values (document, 0, contents);
  set constraints all immediate;
  set constraints all deferred;
end
$$;

-- `stage` is how far it goes: requested, priced, offered, in_transit or paid.
create procedure demo.haul(
  staff text, customer text, carrier text, origin text, destination text, commodity text,
  weight_lbs int, price numeric, rate numeric, stage text)
language plpgsql as $$
declare
  quote uuid;
  placed uuid;
  load uuid;
  invoice uuid;
  payment uuid;
begin
  call demo.act_as(customer);
  insert into freight.quotes (origin, destination, commodity, weight_lbs, pickup_date)
  values (origin, destination, commodity, weight_lbs, current_date + case when stage in ('in_transit', 'paid') then 0
    else 5 end)
  returning id into quote;
  if stage = 'requested' then return; end if;

  call demo.act_as(staff);
  perform freight.price_quote(quote, price, now() + interval '90 days');
  if stage = 'priced' then return; end if;

  call demo.act_as(customer);
  perform freight.accept_quote(quote);
  select order_id into placed from freight.quotes where id = quote;
  call demo.act_as(staff);
  insert into freight.loads (order_id, instructions) values (placed, 'Call an hour before arrival.') returning id
    into load;
  insert into freight.notes (order_id, body) values (placed, 'Regular lane. There is room to move on the rate.');
  perform freight.offer_load(load, demo.party(carrier), rate);
  if stage = 'offered' then return; end if;

  call demo.attach('rate_confirmation', 'carrier', load, 'Rate confirmation.txt',
    format('%s to %s for $%s', origin, destination, rate));
  call demo.attach('other', 'staff', load, 'Carrier check.txt', 'Authority and insurance confirmed.');
  call demo.attach('bill_of_lading', 'both', load, 'Bill of lading.txt', format('%s lbs of %s', weight_lbs, commodity));
  insert into freight.invoices (order_id) values (placed) returning id into invoice;
  call demo.act_as(carrier);
  perform freight.accept_load(load);
  perform freight.assign_load(load, (select id from freight.drivers where carrier_id = fence.party_id() limit 1),
                                    (select id from freight.equipment where carrier_id = fence.party_id() limit 1));
  perform freight.report_pickup(load);
  if stage = 'in_transit' then
    call demo.act_as(staff);
    insert into freight.invoices (order_id, amount, memo, is_extra) values (placed, 150, 'Loading time', true)
    returning id into invoice;
    perform freight.issue_invoice(invoice);
    return;
  end if;

  perform freight.report_delivery(load);
  call demo.attach(
    'proof_of_delivery', 'both', load, 'Proof of delivery.txt', 'Received in good order at ' || destination);
  call demo.act_as(staff);
  perform freight.issue_invoice(invoice);
  perform freight.settle_invoice(invoice, 1000, 'Deposit');
  insert into freight.payments (load_id, reference) values (load, 'ACH ' || weight_lbs) returning id into payment;
  perform freight.pay_carrier(payment);
end
$$;

call demo.act_as('admin');
insert into freight.customers (name, email, billing_address) values
  ('Alder Foods', 'payables@alder.example', '12 Orchard Way, Fresno, CA'),
  ('Birch Hardware', 'payables@birch.example', '400 Foundry Road, Toledo, OH');
insert into freight.carriers (name, mc_number, email, insurance_expires_on) values
  ('Crossway Trucking', 'MC-000101', 'dispatch@crossway.example', current_date + 200),
  ('Yellowstone Haulage', 'MC-000202', 'dispatch@yellowstone.example', current_date + 90);
call demo.add_account('dispatcher', 'Acme Dispatcher', 'acme.example', 'acme', 'dispatcher');
-- Acme is small, so its dispatcher also invoices.
update core.members set permissions = '{invoices.create, invoices.update}'
where id = (select member_id from demo.accounts where name = 'dispatcher');
call demo.add_account('customer_a', 'Alder Foods Shipping', 'alder.example', 'acme', 'customer_admin', 'Alder Foods');
call demo.add_account('customer_b', 'Birch Hardware Shipping', 'birch.example', 'acme', 'customer_admin',
  'Birch Hardware');
call demo.add_account('carrier_x', 'Crossway Dispatch', 'crossway.example', 'acme', 'carrier_admin',
  'Crossway Trucking');
call demo.add_account('carrier_y', 'Yellowstone Dispatch', 'yellowstone.example', 'acme', 'carrier_admin',
  'Yellowstone Haulage');

call demo.act_as('rival_admin');
insert into freight.customers (name, email) values ('Dune Textiles', 'payables@dune.example');
insert into freight.carriers (name, mc_number) values ('Zenith Lines', 'MC-000303');
call demo.add_account('rival_customer', 'Dune Textiles Shipping', 'dune.example', 'globex', 'customer_admin',
  'Dune Textiles');
call demo.add_account('rival_carrier', 'Zenith Dispatch', 'zenith.example', 'globex', 'carrier_admin', 'Zenith Lines');

do $$
declare
  account text;
begin
  foreach account in array '{carrier_x,carrier_y,rival_carrier}'::text[] loop
    call demo.act_as(account);
    insert into freight.drivers (name, licence_number, licence_expires_on)
    select format('%s driver %s', split_part(name, ' ', 1), n), 'CDL-100' || n, current_date + 400 * n
    from freight.carriers, generate_series(1, 2) as n where id = fence.party_id();
    insert into freight.equipment (unit_number, kind, capacity_lbs) values ('101', 'reefer', 45000),
      ('102', 'flatbed', 48000);
  end loop;
end
$$;

call demo.haul('admin', 'customer_a', 'carrier_x', 'Fresno, CA', 'Portland, OR', 'Chilled peaches', 38000, 2450,
  1975, 'paid');
call demo.haul('admin', 'customer_b', 'carrier_y', 'Toledo, OH', 'Nashville, TN', 'Steel fasteners', 42000, 1680,
  1310, 'paid');
call demo.haul('admin', 'customer_a', 'carrier_y', 'Salinas, CA', 'Denver, CO', 'Lettuce', 31000, 3900, 3225,
  'in_transit');
call demo.haul('admin', 'customer_b', 'carrier_x', 'Gary, IN', 'Tulsa, OK', 'Copper pipe', 27500, 2140, 1730,
  'in_transit');
call demo.haul('dispatcher', 'customer_a', 'carrier_x', 'Modesto, CA', 'Boise, ID', 'Almonds', 40000, 2080, 1645,
  'offered');
call demo.haul('dispatcher', 'customer_b', 'carrier_y', 'Akron, OH', 'Richmond, VA', 'Power tools', 18000, 1390, 1085,
  'offered');
call demo.haul('dispatcher', 'customer_a', null, 'Fresno, CA', 'Phoenix, AZ', 'Raisins', 22000, 1790, null, 'priced');
call demo.haul('dispatcher', 'customer_b', null, 'Toledo, OH', 'Buffalo, NY', 'Ladders', 9000, 960, null, 'priced');
call demo.haul('dispatcher', 'customer_a', null, 'Yuma, AZ', 'Omaha, NE', 'Melons', 41000, null, null, 'requested');
call demo.haul('rival_admin', 'rival_customer', 'rival_carrier', 'Reno, NV', 'Tacoma, WA', 'Cotton rolls', 24000, 2260,
  1815, 'paid');
call demo.haul('rival_admin', 'rival_customer', 'rival_carrier', 'Reno, NV', 'Ogden, UT', 'Denim', 16000, 1520, 1195,
  'offered');

call demo.act_as('customer_a');
insert into freight.orders (origin, commodity) values ('Stockton, CA', 'Canned tomatoes');
call demo.act_as('customer_b');
insert into freight.orders (origin, commodity) values ('Dayton, OH', 'Paint');
