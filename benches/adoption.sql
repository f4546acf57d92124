-- A shop with :rows rows in all: a chain of three children, a self-reference, a link with no foreign key,
-- and a unique key that gains the org.
select :rows / 10 as customers, :rows * 3 / 10 as orders, :rows / 2 as lines, :rows / 10 as notes \gset

create table stores as select n as id, 'Store ' || n as name from generate_series(1, 200) as n;
create table customers as
select n as id, n % 200 + 1 as store_id, md5(n::text) || '@mail.example' as email
  from generate_series(1, :customers) as n;
create table orders as
select n as id, n * 7919::bigint % :customers + 1 as customer_id, now() as created_at
  from generate_series(1, :orders) as n;
create table order_lines as
select n * 7919::bigint % :orders + 1 as order_id, n as line, md5(n::text) as item from generate_series(1, :lines) as n;
create table notes as
select n as id, case when n % 4 = 1 then n end as order_id, case when n % 4 <> 1 then n - 1 end as parent_id
from generate_series(1, :notes) as n;

alter table stores add primary key (id);
alter table customers add primary key (id), add unique (email), add foreign key (store_id) references stores;
alter table orders add primary key (id), add foreign key (customer_id) references customers;
alter table order_lines add primary key (order_id, line), add foreign key (order_id) references orders;
alter table notes add primary key (id), add foreign key (parent_id) references notes;
vacuum analyze stores, customers, orders, order_lines, notes;
