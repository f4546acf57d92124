-- How the workspace shows each route.
do $$
declare
  lane constant text := '{origin} → {destination}';
  screen record;
begin
  for screen in
    select path, n::int, record_title, columns::text[] from (values
      (1, '/freight/quotes', lane, '{customer_id, status, commodity, pickup_date, price}'),
      (2, '/freight/orders', lane, '{customer_id, status, reference, commodity, pickup_date, price}'),
      (3, '/freight/loads', lane, '{carrier_id, status, commodity, pickup_date, rate}'),
      (4, '/freight/shipments', lane, '{customer_id, status, picked_up_at, delivered_at}'),
      (5, '/freight/invoices', '{number}', '{customer_id, order_id, status, due_date, amount, balance}'),
      (6, '/freight/payments', '{kind} of {amount}', '{carrier_id, load_id, status, due_date, reference}'),
      (7, '/freight/documents', null, '{kind, order_id, visibility, size_bytes, created_at}'),
      (8, '/freight/customers', null, '{contact_name, email, phone, payment_terms_days}'),
      (9, '/freight/carriers', null, '{mc_number, email, phone, insurance_expires_on}'),
      (10, '/freight/drivers', null, '{carrier_id, phone, licence_number, licence_expires_on}'),
      (11, '/freight/equipment', 'Unit {unit_number}', '{carrier_id, kind, plate, capacity_lbs}'),
      (12, '/freight/margins', lane, '{customer_name, status, margin, price, cost}'),
      (1, '/customer-portal/quotes', lane, '{status, commodity, pickup_date, price, expires_at}'),
      (2, '/customer-portal/orders', lane, '{status, reference, commodity, pickup_date, price}'),
      (3, '/customer-portal/shipments', lane, '{status, picked_up_at, delivered_at}'),
      (4, '/customer-portal/invoices', '{number}', '{order_id, status, due_date, amount, balance}'),
      (5, '/customer-portal/documents', null, '{kind, order_id, size_bytes, created_at}'),
      (1, '/carrier-portal/loads', lane, '{status, commodity, weight_lbs, pickup_date, rate}'),
      (2, '/carrier-portal/payments', '{kind} of {amount}', '{load_id, status, due_date, reference}'),
      (3, '/carrier-portal/documents', null, '{kind, load_id, size_bytes, created_at}'),
      (4, '/carrier-portal/drivers', null, '{phone, licence_number, licence_expires_on}'),
      (5, '/carrier-portal/equipment', 'Unit {unit_number}', '{kind, plate, capacity_lbs}')
    ) as screens (n, path, record_title, columns)
  loop
    call fence.declare_screen(screen.path, columns => screen.columns, record_title => screen.record_title,
      menu_position => screen.n);
  end loop;
end
$$;

-- These are reached from their parent.
call fence.declare_screen('/freight/notes', record_title => '{body}', columns => '{order_id, created_at}',
  is_in_menu => false);
call fence.declare_screen('/freight/invoice-entries', 'Payments and credits', '{reference, reason, created_at}',
  record_title => '{kind} of {amount}', is_in_menu => false);
call fence.declare_screen('/customer-portal/invoice-entries', 'Payments and credits', '{reference, reason, created_at}',
  record_title => '{kind} of {amount}', is_in_menu => false);

-- A screen accepts only the version that it showed, so it need not ask for the price or the rate.
call fence.declare_screen('/customer-portal/quotes/{id}/accept', columns => '{}',
  description => 'This books an order at the price below.');
call fence.declare_screen('/carrier-portal/loads/{id}/accept', columns => '{}',
  description => 'This takes the load at the rate below.');
call fence.declare_screen('/freight/quotes/{id}/accept', 'Record acceptance', '{note}',
  description => 'For a customer who accepted the price below in another way.');
call fence.declare_screen('/freight/loads/{id}/accept', 'Record acceptance', '{note}',
  description => 'For a carrier who accepted the rate below in another way.');
call fence.declare_screen('/freight/quotes/{id}/decline', 'Record refusal');
call fence.declare_screen('/freight/loads/{id}/decline', 'Record refusal');
call fence.declare_screen('/freight/loads/{id}/pickup', 'Report pickup');
call fence.declare_screen('/carrier-portal/loads/{id}/pickup', 'Report pickup');
call fence.declare_screen('/freight/loads/{id}/deliver', 'Report delivery');
call fence.declare_screen('/carrier-portal/loads/{id}/deliver', 'Report delivery');
call fence.declare_screen('/freight/invoices/{id}/pay', 'Record payment');
call fence.declare_screen('/freight/payments/{id}/pay', 'Mark as paid');
call fence.declare_screen('/freight/settings', 'Freight rules');

call fence.describe_field('/freight/carriers', 'mcNumber', '{"title": "MC number"}');
call fence.describe_field('/freight/carriers', 'dotNumber', '{"title": "DOT number"}');
