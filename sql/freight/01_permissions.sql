-- Staff may hold any permission. The last argument names the parties that may hold it too.
call fence.declare_audience('customer');
call fence.declare_audience('carrier');

call fence.declare_permission('customers.view', 'See customers.');
call fence.declare_permission('customers.create', 'Add customers.');
call fence.declare_permission('customers.update', 'Change customers.');
call fence.declare_permission('customers.delete', 'Delete customers that have no records.');

call fence.declare_permission('carriers.view', 'See carriers.');
call fence.declare_permission('carriers.create', 'Add carriers.');
call fence.declare_permission('carriers.update', 'Change carriers.');
call fence.declare_permission('carriers.delete', 'Delete carriers that have no records.');

call fence.declare_permission('quotes.view', 'See quotes.', '{customer}');
call fence.declare_permission('quotes.create', 'Ask for quotes.', '{customer}');
call fence.declare_permission('quotes.respond', 'Accept and decline quotes.', '{customer}');
call fence.declare_permission('quotes.price', 'Price quotes, and withdraw a price.');
call fence.declare_permission('quotes.record', 'Record a customer''s answer to a quote that came another way.');

call fence.declare_permission('orders.view', 'See orders.', '{customer}');
call fence.declare_permission('orders.create', 'Start and place orders.', '{customer}');
call fence.declare_permission('orders.update', 'Change and cancel orders.', '{customer}');
call fence.declare_permission(
  'orders.delete', 'Delete draft orders. Staff may also delete any with no load, quote or invoice.', '{customer}');

call fence.declare_permission('shipments.view', 'Follow shipments.', '{customer}');

call fence.declare_permission('loads.view', 'See loads and their rates.', '{carrier}');
call fence.declare_permission('loads.respond', 'Accept and decline offers, and hand a load back.', '{carrier}');
call fence.declare_permission('loads.track', 'Assign drivers and equipment, and report pickup and delivery.',
  '{carrier}');
call fence.declare_permission('loads.create', 'Make loads for orders.');
call fence.declare_permission('loads.update', 'Change, offer, withdraw and cancel loads.');
call fence.declare_permission('loads.record',
  'Record what was agreed with a carrier: an answer to an offer, a new date or rate, or a hand-back.');

call fence.declare_permission('drivers.view', 'See drivers.', '{carrier}');
call fence.declare_permission('drivers.create', 'Add drivers.', '{carrier}');
call fence.declare_permission('drivers.update', 'Change drivers.', '{carrier}');
call fence.declare_permission('drivers.delete', 'Delete drivers who have no loads.', '{carrier}');

call fence.declare_permission('equipment.view', 'See equipment.', '{carrier}');
call fence.declare_permission('equipment.create', 'Add equipment.', '{carrier}');
call fence.declare_permission('equipment.update', 'Change equipment.', '{carrier}');
call fence.declare_permission('equipment.delete', 'Delete equipment that has no loads.', '{carrier}');

call fence.declare_permission('invoices.view', 'See invoices.', '{customer}');
call fence.declare_permission('invoices.create', 'Draft invoices.');
call fence.declare_permission('invoices.update', 'Change, issue, settle and void invoices.');
call fence.declare_permission('invoices.credit', 'Issue credit notes, and record refunds.');
call fence.declare_permission('invoices.delete', 'Delete draft invoices.');

call fence.declare_permission('payments.view', 'See payments to carriers.', '{carrier}');
call fence.declare_permission('payments.create', 'Schedule payments.');
call fence.declare_permission('payments.update', 'Change payments, and mark them paid.');
call fence.declare_permission('payments.delete', 'Delete scheduled payments.');

call fence.declare_permission('documents.view', 'See and download documents.', '{customer,carrier}');
call fence.declare_permission('documents.create', 'Upload documents.', '{customer,carrier}');
call fence.declare_permission('documents.delete', 'Delete documents. A party may delete only its own uploads.',
  '{customer,carrier}');
call fence.declare_permission('documents.update', 'Change a document, and whom it is for.');

call fence.declare_permission('notes.view', 'See internal notes.');
call fence.declare_permission('notes.create', 'Write internal notes.');
call fence.declare_permission('notes.update', 'Change internal notes.');
call fence.declare_permission('notes.delete', 'Delete internal notes.');

call fence.declare_permission('freight.configure', 'Change the org''s rules for freight.');

call fence.declare_role('dispatcher', 'Dispatcher', 'Runs quotes, orders and loads.',
  '{customers.view, carriers.view, drivers.view, equipment.view, quotes.view, quotes.create, quotes.price,
    orders.view, orders.create, orders.update, shipments.view, loads.view, loads.create, loads.update, loads.track,
    invoices.view, payments.view, documents.view, documents.create, documents.update,
    notes.view, notes.create, notes.update, quotes.record, loads.record}');
call fence.declare_role('billing', 'Billing', 'Invoices customers and pays carriers.',
  '{customers.view, carriers.view, orders.view, shipments.view, loads.view, documents.view, documents.create, '
    'notes.view,
    invoices.view, invoices.create, invoices.update, invoices.credit, invoices.delete,
    payments.view, payments.create, payments.update, payments.delete}');
call fence.declare_role('customer_admin', 'Customer administrator',
  'Does all that a customer can, and manages its people.', null, 'customer');
call fence.declare_role('customer_viewer', 'Customer viewer', 'Follows a customer''s freight.',
  '{quotes.view, orders.view, shipments.view, invoices.view, documents.view}', 'customer');
call fence.declare_role('carrier_admin', 'Carrier administrator',
  'Does all that a carrier can, and manages its people.', null, 'carrier');
call fence.declare_role('carrier_dispatcher', 'Carrier dispatcher', 'Takes and moves a carrier''s loads.',
  '{loads.view, loads.respond, loads.track, drivers.view, equipment.view, documents.view, documents.create}',
    'carrier');
