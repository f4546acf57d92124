alter table freight.quotes add is_repriced boolean not null default false;

alter table freight.loads
  add amended_at timestamptz,
  add amendment varchar(2000),
  add handed_back_at timestamptz,
  add hand_back_reason varchar(2000),
  add is_marked_replaced boolean not null default false;

-- A load still has one payment of its rate, beside any others.
alter table freight.payments
  add kind text not null default 'linehaul' constraint payments_kind_known
    check (kind in ('linehaul', 'detention', 'fee', 'other', 'chargeback')),
  drop constraint payments_one_per_load;
create unique index payments_one_per_load on freight.payments (org_id, load_id) where kind = 'linehaul';
create index payments_by_load on freight.payments (org_id, load_id);

alter table freight.invoices
  add is_extra boolean not null default false,
  add needs_review boolean not null default false,
  add amount_paid numeric(12, 2) not null default 0,
  add amount_credited numeric(12, 2) not null default 0,
  add balance numeric(12, 2) not null
    generated always as (case when status = 'void' then 0 else coalesce(amount, 0) - amount_paid - amount_credited end)
    stored;

create table freight.invoice_entries (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  invoice_id uuid not null,
  customer_id uuid not null,
  kind text not null constraint invoice_entries_kind_known check (kind in ('payment', 'credit_note', 'refund')),
  amount numeric(12, 2) not null constraint invoice_entries_amount_positive check (amount > 0),
  reference varchar(100),
  reason varchar(2000),
  created_at timestamptz not null default now(),
  constraint invoice_entries_pkey primary key (org_id, id),
  constraint invoice_entries_invoice_fkey foreign key (org_id, invoice_id) references freight.invoices,
  constraint invoice_entries_customer_fkey foreign key (org_id, customer_id) references freight.customers
);
create index invoice_entries_by_invoice on freight.invoice_entries (org_id, invoice_id);
create index invoice_entries_by_customer on freight.invoice_entries (org_id, customer_id, id);
create index invoice_entries_by_time on freight.invoice_entries (org_id, created_at, id)
  where created_at >= '-infinity';
create index invoice_entries_by_customer_and_time on freight.invoice_entries (org_id, customer_id, created_at, id)
  where created_at >= '-infinity';

-- An invoice that was paid was paid in full. That is no change to it, so updated_at stays.
alter table freight.invoices no force row level security, disable trigger user;
update freight.invoices set amount_paid = amount where status = 'paid';
insert into freight.invoice_entries (org_id, invoice_id, customer_id, kind, amount, created_at)
select org_id, id, customer_id, 'payment', amount, coalesce(paid_at, updated_at) from freight.invoices
where status = 'paid' and amount > 0 order by paid_at;
alter table freight.invoices force row level security, enable trigger user;

create table freight.settings (
  org_id uuid not null constraint settings_pkey primary key constraint settings_org_fkey references core.orgs,
  requires_insurance boolean not null default false,
  updated_at timestamptz not null default now()
);
