call demo.act_as('admin');
insert into freight.customers (name) values ('Alder Foods'), ('Birch Hardware');
call demo.add_account('dispatcher', 'Acme Dispatcher', 'acme.example', 'acme', 'dispatcher');
call demo.add_account('customer_a', 'Alder Foods Shipping', 'alder.example', 'acme', 'customer_admin', 'Alder Foods');
call demo.add_account('customer_b', 'Birch Hardware Shipping', 'birch.example', 'acme', 'customer_admin', 'Birch Hardware');
insert into freight.orders (customer_id, origin) values (demo.party('customer_a'), 'Fresno'), (demo.party('customer_b'), 'Toledo');
call demo.act_as('rival_admin');
insert into freight.customers (name) values ('Dune Textiles');
insert into freight.orders (origin) values ('Reno');
