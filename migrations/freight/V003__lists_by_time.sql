-- For sort=-createdAt. A party has an index of its own.
-- For the condition, see the core's migration of this name.
create index customers_by_time on freight.customers (org_id, created_at, id) where created_at >= '-infinity';
create index carriers_by_time on freight.carriers (org_id, created_at, id) where created_at >= '-infinity';
create index drivers_by_time on freight.drivers (org_id, created_at, id) where created_at >= '-infinity';
create index drivers_by_carrier_and_time on freight.drivers (org_id, carrier_id, created_at, id)
  where created_at >= '-infinity';
create index equipment_by_time on freight.equipment (org_id, created_at, id) where created_at >= '-infinity';
create index equipment_by_carrier_and_time on freight.equipment (org_id, carrier_id, created_at, id)
  where created_at >= '-infinity';
create index orders_by_time on freight.orders (org_id, created_at, id) where created_at >= '-infinity';
create index orders_by_customer_and_time on freight.orders (org_id, customer_id, created_at, id)
  where created_at >= '-infinity';
create index quotes_by_time on freight.quotes (org_id, created_at, id) where created_at >= '-infinity';
create index quotes_by_customer_and_time on freight.quotes (org_id, customer_id, created_at, id)
  where created_at >= '-infinity';
create index loads_by_time on freight.loads (org_id, created_at, id) where created_at >= '-infinity';
create index loads_by_carrier_and_time on freight.loads (org_id, carrier_id, created_at, id)
  where created_at >= '-infinity';
create index shipments_by_time on freight.shipments (org_id, created_at, id) where created_at >= '-infinity';
create index shipments_by_customer_and_time on freight.shipments (org_id, customer_id, created_at, id)
  where created_at >= '-infinity';
create index invoices_by_time on freight.invoices (org_id, created_at, id) where created_at >= '-infinity';
create index invoices_by_customer_and_time on freight.invoices (org_id, customer_id, created_at, id)
  where created_at >= '-infinity';
create index payments_by_time on freight.payments (org_id, created_at, id) where created_at >= '-infinity';
create index payments_by_carrier_and_time on freight.payments (org_id, carrier_id, created_at, id)
  where created_at >= '-infinity';
create index notes_by_time on freight.notes (org_id, created_at, id) where created_at >= '-infinity';
create index documents_by_time on freight.documents (org_id, created_at, id) where created_at >= '-infinity';
create index documents_by_customer_and_time on freight.documents (org_id, customer_id, created_at, id)
  where created_at >= '-infinity';
create index documents_by_carrier_and_time on freight.documents (org_id, carrier_id, created_at, id)
  where created_at >= '-infinity';
