-- What one party must not learn of the other is kept apart by table: the price is in orders,
-- quotes and invoices, the rate is in loads and payments, and internal notes have their own.

create table freight.carriers (
  org_id uuid not null constraint carriers_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null constraint carriers_name_given check (name ~ '\S'),
  mc_number varchar(20),
  dot_number varchar(20),
  contact_name varchar(200),
  email varchar(254),
  phone varchar(50),
  insurance_expires_on date,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint carriers_pkey primary key (org_id, id)
);

create table freight.drivers (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  carrier_id uuid not null,
  name varchar(200) not null constraint drivers_name_given check (name ~ '\S'),
  phone varchar(50),
  licence_number varchar(50),
  licence_expires_on date,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint drivers_pkey primary key (org_id, id),
  constraint drivers_of_carrier unique (org_id, carrier_id, id),
  constraint drivers_licence_unique unique (org_id, carrier_id, licence_number),
  constraint drivers_carrier_fkey foreign key (org_id, carrier_id) references freight.carriers
);

create table freight.equipment (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  carrier_id uuid not null,
  unit_number varchar(50) not null constraint equipment_unit_given check (unit_number ~ '\S'),
  kind text not null default 'dry_van' constraint equipment_kind_known
    check (kind in ('dry_van', 'reefer', 'flatbed', 'tanker', 'container', 'other')),
  plate varchar(20),
  capacity_lbs integer constraint equipment_capacity_positive check (capacity_lbs > 0),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint equipment_pkey primary key (org_id, id),
  constraint equipment_of_carrier unique (org_id, carrier_id, id),
  constraint equipment_unit_unique unique (org_id, carrier_id, unit_number),
  constraint equipment_carrier_fkey foreign key (org_id, carrier_id) references freight.carriers
);

create table freight.quotes (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  customer_id uuid not null,
  status text not null default 'requested' constraint quotes_status_known
    check (status in ('requested', 'priced', 'accepted', 'declined')),
  origin varchar(500) not null constraint quotes_origin_given check (origin ~ '\S'),
  destination varchar(500) not null constraint quotes_destination_given check (destination ~ '\S'),
  commodity varchar(500),
  weight_lbs integer constraint quotes_weight_positive check (weight_lbs > 0),
  pickup_date date,
  price numeric(12, 2) constraint quotes_price_not_negative check (price between 0 and 9999999999.99),
  expires_at timestamptz,
  order_id uuid,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint quotes_pkey primary key (org_id, id),
  constraint quotes_customer_fkey foreign key (org_id, customer_id) references freight.customers,
  constraint quotes_order_fkey foreign key (org_id, order_id) references freight.orders
);
create index quotes_by_customer on freight.quotes (org_id, customer_id, id);
create index quotes_by_order on freight.quotes (org_id, order_id);

-- A carrier cannot read orders, so a load carries its own copy of what is to be moved.
create table freight.loads (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  order_id uuid not null,
  carrier_id uuid,
  status text not null default 'open' constraint loads_status_known
    check (status in ('open', 'offered', 'accepted', 'in_transit', 'delivered', 'cancelled')),
  origin varchar(500) not null,
  destination varchar(500) not null,
  commodity varchar(500),
  weight_lbs integer,
  pickup_date date,
  delivery_date date,
  instructions varchar(4000),
  rate numeric(12, 2) constraint loads_rate_not_negative check (rate between 0 and 9999999999.99),
  driver_id uuid,
  equipment_id uuid,
  picked_up_at timestamptz,
  delivered_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint loads_pkey primary key (org_id, id),
  constraint loads_carrier_given check (status = 'cancelled' or (status = 'open') = (carrier_id is null)),
  constraint loads_order_fkey foreign key (org_id, order_id) references freight.orders,
  constraint loads_carrier_fkey foreign key (org_id, carrier_id) references freight.carriers,
  constraint loads_driver_fkey foreign key (org_id, driver_id, carrier_id)
    references freight.drivers (org_id, id, carrier_id),
  constraint loads_equipment_fkey foreign key (org_id, equipment_id, carrier_id)
    references freight.equipment (org_id, id, carrier_id)
);
create index loads_by_carrier on freight.loads (org_id, carrier_id, id);
create index loads_by_order on freight.loads (org_id, order_id);

-- The customer's side of an accepted load, with the same id.
create table freight.shipments (
  org_id uuid not null,
  id uuid not null,
  order_id uuid not null,
  customer_id uuid not null,
  status text not null constraint shipments_status_known
    check (status in ('dispatched', 'in_transit', 'delivered', 'cancelled')),
  origin varchar(500) not null,
  destination varchar(500) not null,
  picked_up_at timestamptz,
  delivered_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint shipments_pkey primary key (org_id, id),
  constraint shipments_load_fkey foreign key (org_id, id) references freight.loads,
  constraint shipments_order_fkey foreign key (org_id, order_id) references freight.orders,
  constraint shipments_customer_fkey foreign key (org_id, customer_id) references freight.customers
);
create index shipments_by_customer on freight.shipments (org_id, customer_id, id);
create index shipments_by_order on freight.shipments (org_id, order_id);

create table freight.invoices (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  order_id uuid not null,
  customer_id uuid not null,
  -- Random by default: a running number would tell each customer how many others are billed.
  number varchar(50) not null default 'INV-' || upper(right(gen_random_uuid()::text, 10)),
  status text not null default 'draft' constraint invoices_status_known
    check (status in ('draft', 'issued', 'paid', 'void')),
  amount numeric(12, 2) constraint invoices_amount_given check (amount between 0 and 9999999999.99 is true),
  memo varchar(2000),
  due_date date,
  issued_at timestamptz,
  paid_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint invoices_pkey primary key (org_id, id),
  constraint invoices_number_unique unique (org_id, number),
  constraint invoices_order_fkey foreign key (org_id, order_id) references freight.orders,
  constraint invoices_customer_fkey foreign key (org_id, customer_id) references freight.customers
);
create index invoices_by_customer on freight.invoices (org_id, customer_id, id);
create index invoices_by_order on freight.invoices (org_id, order_id);

create table freight.payments (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  load_id uuid not null,
  carrier_id uuid not null,
  status text not null default 'scheduled' constraint payments_status_known check (status in ('scheduled', 'paid')),
  amount numeric(12, 2) constraint payments_amount_given check (amount between 0 and 9999999999.99 is true),
  reference varchar(100),
  due_date date,
  paid_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint payments_pkey primary key (org_id, id),
  constraint payments_one_per_load unique (org_id, load_id),
  constraint payments_load_fkey foreign key (org_id, load_id) references freight.loads,
  constraint payments_carrier_fkey foreign key (org_id, carrier_id) references freight.carriers
);
create index payments_by_carrier on freight.payments (org_id, carrier_id, id);

-- Notes go with their order. If they held it back, a customer's failed delete would reveal them.
create table freight.notes (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  order_id uuid not null,
  body varchar(10000) not null constraint notes_body_given check (body ~ '\S'),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint notes_pkey primary key (org_id, id),
  constraint notes_order_fkey foreign key (org_id, order_id) references freight.orders on delete cascade
);
create index notes_by_order on freight.notes (org_id, order_id);

create table freight.documents (
  org_id uuid not null constraint documents_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  kind text not null default 'other' constraint documents_kind_known
    check (kind in ('bill_of_lading', 'proof_of_delivery', 'rate_confirmation', 'insurance', 'invoice', 'other')),
  visibility text not null constraint documents_visibility_known
    check (visibility in ('staff', 'customer', 'carrier', 'both')),
  uploaded_by text not null constraint documents_uploader_known check (uploaded_by in ('staff', 'customer', 'carrier')),
  customer_id uuid,
  carrier_id uuid,
  order_id uuid,
  load_id uuid,
  description varchar(2000),
  file_name varchar(255) not null constraint documents_file_name_given check (file_name ~ '\S'),
  content_type varchar(255) not null,
  size_bytes bigint not null,
  sha256 varchar(64) not null,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint documents_pkey primary key (org_id, id),
  constraint documents_parties_given check (
    (visibility not in ('customer', 'both') or customer_id is not null)
    and (visibility not in ('carrier', 'both') or carrier_id is not null)),
  constraint documents_keep_money_apart check (
    not (visibility in ('customer', 'both') and kind = 'rate_confirmation')
    and not (visibility in ('carrier', 'both') and kind = 'invoice')),
  constraint documents_customer_fkey foreign key (org_id, customer_id) references freight.customers,
  constraint documents_carrier_fkey foreign key (org_id, carrier_id) references freight.carriers,
  constraint documents_order_fkey foreign key (org_id, order_id) references freight.orders on delete set null (order_id),
  constraint documents_load_fkey foreign key (org_id, load_id) references freight.loads
);
create index documents_by_customer on freight.documents (org_id, customer_id, id);
create index documents_by_carrier on freight.documents (org_id, carrier_id, id);
create index documents_by_order on freight.documents (org_id, order_id);
create index documents_by_load on freight.documents (org_id, load_id);

create table freight.document_chunks (
  org_id uuid not null,
  record_id uuid not null,
  position integer not null,
  bytes bytea not null,
  constraint document_chunks_pkey primary key (org_id, record_id, position),
  constraint document_chunks_record_fkey foreign key (org_id, record_id) references freight.documents on delete cascade
);
-- Scans and PDFs are compressed already.
alter table freight.document_chunks alter bytes set storage external;
