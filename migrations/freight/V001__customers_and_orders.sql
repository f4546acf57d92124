create schema freight;

create table freight.customers (
  org_id uuid not null constraint customers_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null constraint customers_name_given check (name ~ '\S'),
  contact_name varchar(200),
  email varchar(254),
  phone varchar(50),
  billing_address varchar(1000),
  payment_terms_days integer not null default 30
    constraint customers_terms_in_range check (payment_terms_days between 0 and 365),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint customers_pkey primary key (org_id, id)
);

create table freight.orders (
  org_id uuid not null constraint orders_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  customer_id uuid,
  status text not null default 'draft' constraint orders_status_known
    check (status in ('draft', 'booked', 'dispatched', 'in_transit', 'delivered', 'cancelled')),
  origin varchar(500) not null constraint orders_origin_given check (origin ~ '\S'),
  destination varchar(500),
  reference varchar(100),
  commodity varchar(500),
  weight_lbs integer constraint orders_weight_positive check (weight_lbs > 0),
  pickup_date date,
  delivery_date date,
  instructions varchar(4000),
  price numeric(12, 2) constraint orders_price_not_negative check (price between 0 and 9999999999.99),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint orders_pkey primary key (org_id, id),
  constraint orders_dates_in_order check (delivery_date >= pickup_date),
  constraint orders_customer_fkey foreign key (org_id, customer_id) references freight.customers
);
create index orders_by_customer on freight.orders (org_id, customer_id, id);
