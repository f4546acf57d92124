call fence.protect('freight.customers');
call fence.declare_personal('freight.customers', 'email', '{contact_name,email,phone}');

create trigger keep_party after insert or update or delete on freight.customers
  for each row execute function fence.keep_party('customer');

create policy read on freight.customers for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('customers.view')));
create policy add on freight.customers for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('customers.create')));
create policy change on freight.customers for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('customers.update')));
create policy remove on freight.customers for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('customers.delete')));

grant select on freight.customers to rowfence_staff;
grant insert (name, contact_name, email, phone, billing_address, payment_terms_days),
      update (name, contact_name, email, phone, billing_address, payment_terms_days),
      delete
on freight.customers to rowfence_staff_write;

call fence.expose('freight.customers', 'staff', '/freight/customers');

comment on table freight.customers is 'A company that ships freight through the broker.';
comment on column freight.customers.payment_terms_days is 'Days from an invoice to its due date.';
comment on constraint customers_name_given on freight.customers is 'name must not be blank.';
comment on constraint customers_terms_in_range on freight.customers is 'paymentTermsDays must be from 0 to 365.';
