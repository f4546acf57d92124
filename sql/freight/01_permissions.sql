call fence.declare_permission('customers.view', 'See customers.');
call fence.declare_permission('customers.create', 'Add customers.');
call fence.declare_permission('customers.update', 'Change customers.');
call fence.declare_permission('customers.delete', 'Delete customers that have no records.');

call fence.declare_permission('orders.view', 'See orders.', '{staff,customer}');
call fence.declare_permission('orders.create', 'Start and place orders.', '{staff,customer}');
call fence.declare_permission('orders.update', 'Change and cancel orders.', '{staff,customer}');
call fence.declare_permission('orders.delete', 'Delete draft orders.', '{staff,customer}');

call fence.declare_role('dispatcher', 'Dispatcher', 'Runs orders and loads.',
  '{customers.view, orders.view, orders.create, orders.update}');
call fence.declare_role('customer_admin', 'Customer administrator',
  'Does all that a customer can, and manages its people.', null, 'customer');
call fence.declare_role('customer_viewer', 'Customer viewer', 'Follows a customer''s freight.',
  '{orders.view}', 'customer');
