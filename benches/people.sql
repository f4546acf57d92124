-- 1,000 orgs with two customers, a user and an API key for each, three loan officers in the first, and the
-- rivals' logins. It runs as the superuser, with triggers off.
set session_replication_role = replica;
create schema bench;
create function bench.id(kind text, n bigint) returns uuid language sql immutable return md5(kind || n)::uuid;
-- In the order of their numbers, and older than any id that is made today.
create function bench.ordered_id(n bigint) returns uuid
  language sql immutable return ('0100' || lpad(to_hex(n), 28, '0'))::uuid;

insert into core.orgs (id, slug, name) select bench.id('org', n), 'org' || n, 'Org ' || n
  from generate_series(1, 1000) n;
select core.seed_roles(null);
-- The requests are still counted, and on a fast machine one org's would pass the standard limit.
select core.change_limit(null, false, 'requests_per_second', '1000000');

create table bench.people as
select n, 'bench-' || n as token, bench.id('org', case when n <= 2000 then (n + 1) / 2 else 1 end) as org_id,
       bench.id('user', n) as user_id, bench.id('member', n) as member_id,
       case when n <= 2000 then bench.id('party', n) end as party_id,
       case when n <= 2000 then 'customer' else 'staff' end as audience,
       case when n <= 2000 then 'customer_admin' else 'admin' end as role
from generate_series(1, 2003) n;

insert into core.parties (org_id, id, audience, name) select org_id, party_id, audience, token from bench.people
  where n <= 2000;
insert into freight.customers (org_id, id, name) select org_id, party_id, token from bench.people where n <= 2000;
insert into core.users (id, email, name) select user_id, token || '@bench.example', token from bench.people;
insert into core.members (org_id, id, user_id, audience, party_id, name, email)
select org_id, member_id, user_id, audience, party_id, token, token || '@bench.example' from bench.people;
insert into core.member_roles
select p.org_id, member_id, r.id, p.audience from bench.people p
  join core.roles r on (r.org_id, r.name) = (p.org_id, p.role);
insert into core.api_keys (org_id, id, member_id, name) select org_id, bench.id('key', n), member_id, token
  from bench.people;
insert into core.credentials (hash, key_org_id, key_id)
select fence.hash_proof(encode(sha256(convert_to('key-' || token, 'UTF8')), 'hex')), org_id, bench.id('key', n)
  from bench.people;
select core.mend_standings();
select count(core.open_session(user_id, encode(sha256(convert_to(token, 'UTF8')), 'hex'), '1 year')) from bench.people;
insert into lending.reports (org_id, name) values (bench.id('org', 1), 'book');

-- fence.migrating turns the audit trigger off for a member of the owner. The baseline writes its own
-- entries, and the peers write none.
create role baseline login bypassrls password 'bench' in role rowfence_owner;
grant all on all tables in schema core to baseline;
create role peer_customer in role rowfence_any;
create role peer login noinherit password 'bench' in role peer_customer, rowfence_owner;
create role postrust_customer in role rowfence_any;
create role postrust login noinherit password 'bench' in role postrust_customer, rowfence_owner;
alter role postrust set fence.migrating = on;
alter role postrust set jit = off;
alter role baseline set fence.migrating = on;
alter role peer set fence.migrating = on;
alter role baseline set jit = off;
alter role peer set jit = off;
alter role baseline set timezone = 'UTC';

create policy peer on freight.orders to peer_customer
  using (org_id = (select current_setting('jwt.claims.org_id')::uuid)
    and customer_id = (select current_setting('jwt.claims.party_id')::uuid));
create policy postrust on freight.orders to postrust_customer
  using (org_id = (select current_setting('request.jwt.claims.org')::uuid)
    and customer_id = (select current_setting('request.jwt.claims.party')::uuid));
grant select, insert, update on freight.orders to peer_customer, postrust_customer;

create schema peer;
create view peer.orders with (security_invoker) as select * from freight.orders;
comment on view peer.orders is '@primaryKey id
@behavior +insert +update';
comment on column peer.orders.id is '@hasDefault';
grant usage on schema peer to peer_customer, postrust_customer, postrust;
grant select, insert, update on peer.orders to peer_customer, postrust_customer;

-- The org with rank r gets a share of the orders in proportion to 1/r, spread evenly over time.
create procedure bench.add_orders(first bigint, last bigint) language sql as $$
  insert into freight.orders (org_id, id, customer_id, status, origin, destination, reference, commodity, weight_lbs,
    pickup_date, price, created_at)
  select bench.id('org', rank), bench.ordered_id(n), bench.id('party', rank * 2 - (hashint8(n) & 1)),
         (array['booked', 'booked', 'in_transit', 'delivered', 'delivered'])[1 + abs(hashint8(n + 1)) % 5],
         cities[1 + n % 7], cities[1 + n / 7 % 7], 'PO-' || n,
         (array['Steel coils', 'Lettuce', 'Paper', 'Furniture', 'Almonds', 'Tyres', 'Glass', 'Paint', 'Timber',
           'Cheese'])[1 + abs(hashint8(n + 2)) % 10],
         1000 + n % 40000, date '2026-01-01' + (n % 365)::int, 500 + n % 3000,
         timestamptz '2024-01-01' + n * interval '1 second'
  from generate_series(first, last) n,
       cast(least(1000,
         greatest(1, round(0.5615 * exp(7.4855 * (n * 0.6180339887::float8 - floor(n * 0.6180339887::float8))))))
         as bigint) as rank,
       cast('{"Fresno, CA", "Toledo, OH", "Reno, NV", "Tulsa, OK", "Boise, ID", "Omaha, NE", "Akron, OH"}' as text[])
         as cities;
$$;

-- The three officers hold 200, 20,000 and all of the `total` loans.
create procedure bench.add_loans(first bigint, last bigint, total bigint) language sql as $$
  insert into lending.loans (org_id, id, loan_number, borrower_name, amount, rate, status, numbered_by)
  select bench.id('org', 1), bench.ordered_id(n), lpad(n::text, 9, '0'), 'Borrower ' || n, 100000 + n % 800000, 6.125,
         (array['processing', 'submitted', 'approved', 'funded'])[1 + n % 4], null
  from generate_series(first, last) n;
  insert into lending.loan_grants (org_id, id, member_id, loan_id, vendor_number, report_name)
  select bench.id('org', 1), bench.ordered_id(n * 3 + officer), bench.id('member', officer), bench.ordered_id(n),
    lpad(n::text, 9, '0'), 'book'
  from generate_series(first, last) n, (values (2001, 200), (2002, 20000), (2003, total)) as books (officer, held)
  where n % greatest(1, total / held) = 0;
$$;

-- The first org's audit log: six entries in ten are about its orders, and the rest about its loans. It has
-- three busy users, and one entry in 100,000 is a refusal of a fourth.
create procedure bench.add_entries(first bigint, last bigint) language sql as $$
  with orders as (
    select row_number() over (order by id) - 1 as place, id, origin, to_jsonb(o) as version from freight.orders o
    where org_id = bench.id('org', 1) order by id limit 100000
  ), records as (
    select n, 'order' as type, id, null::uuid as subject, origin as name, version
    from generate_series(first, last) n join orders on place = n % 100000 where n % 10 < 6
    union all
    select n, 'loan', id, id, loan_number, to_jsonb(l)
    from generate_series(first, last) n
    join lending.loans l on (org_id, id) = (bench.id('org', 1), bench.ordered_id(1 + n % 500000)) where n % 10 >= 6
  ), entries as (
    insert into core.audit_log (org_id, id, created_at, user_id, actor_name, action, entity_type, entity_id, subject_id)
    select bench.id('org', 1), bench.ordered_id(n), timestamptz '2024-01-01' + n * interval '1 second',
      bench.id('user', actor), 'bench-' || actor, case actor when 1 then 'access_denied' else type || '_update' end,
      case actor when 1 then 'route' else type end, id, subject
    from records, lateral (select case n % 100000 when 1 then 1 else 2001 + n % 3 end) as actors (actor) order by n)
  insert into core.audit_contents
  select bench.id('org', 1), bench.ordered_id(n), type, name, version, version, '{status}' from records
  where n % 100000 <> 1 order by n;
$$;

-- The third org has an administrator, and a role that 5,000 members hold, each of whom is signed in.
create procedure bench.add_holders() language sql as $$
  insert into core.roles (org_id, id, name) values (bench.id('org', 3), bench.id('role', 1), 'held');
  insert into core.users (id, email, name)
  select bench.id('holder', n), 'holder-' || n || '@bench.example', 'Holder' from generate_series(0, 5000) n;
  insert into core.members (org_id, id, user_id, audience, name, email)
  select bench.id('org', 3), id, id, 'staff', name, email from core.users where name = 'Holder';
  insert into core.member_roles
  select org_id, bench.id('holder', n), id, 'staff' from generate_series(0, 5000) n
    join core.roles on org_id = bench.id('org', 3) and name = case n when 0 then 'owner' else 'held' end;
  select core.mend_standings();
  select core.open_session(bench.id('holder', n), encode(sha256(convert_to('holder-' || n, 'UTF8')), 'hex'), '1 year')
  from generate_series(0, 5000) n;
$$;

-- A new org, and its sync key.
create function bench.add_synced_org(slug text) returns text language sql set session_replication_role = replica as $$
  insert into core.orgs (id, slug, name) values (md5(slug)::uuid, slug, slug);
  select core.seed_roles(md5(slug)::uuid);
  insert into core.api_keys (org_id, id, name, permissions)
  values (md5(slug)::uuid, md5(slug)::uuid, slug, '{members.sync}');
  insert into core.credentials (hash, key_org_id, key_id)
  values (fence.hash_proof(encode(sha256(convert_to(slug, 'UTF8')), 'hex')), md5(slug)::uuid, md5(slug)::uuid);
  select slug;
$$;
