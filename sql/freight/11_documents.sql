-- Documents. Each is for the customer, the carrier, both, or staff only.
call fence.protect('freight.documents', label_column => 'file_name');
alter table freight.documents
  alter customer_id set default fence.party_as('customer'),
  alter carrier_id set default fence.party_as('carrier'),
  alter visibility set default fence.audience(),
  alter uploaded_by set default fence.audience();

create policy own_customer on freight.documents as restrictive to rowfence_customer
  using (customer_id = (select * from fence.my_party_id()) and visibility in ('customer', 'both'));
create policy own_carrier on freight.documents as restrictive to rowfence_carrier
  using (carrier_id = (select * from fence.my_party_id()) and visibility in ('carrier', 'both'));

create policy true_uploader on freight.documents as restrictive for insert to rowfence_member_write
  with check (uploaded_by = case org_id when (select * from fence.my_org_as('staff')) then 'staff'
                                        when (select * from fence.my_org_as('customer')) then 'customer'
                                        when (select * from fence.my_org_as('carrier')) then 'carrier' end);

create policy read on freight.documents for select to rowfence_staff, rowfence_customer, rowfence_carrier
  using (org_id = (select * from fence.my_org_with('documents.view')));
create policy add on freight.documents for insert to rowfence_staff_write, rowfence_customer_write,
  rowfence_carrier_write
  with check (org_id = (select * from fence.my_org_with('documents.create')));
create policy remove on freight.documents for delete to rowfence_staff_write, rowfence_customer_write,
  rowfence_carrier_write
  using (org_id = (select * from fence.my_org_with('documents.delete')));
create policy change on freight.documents for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('documents.update')));

grant select on freight.documents to rowfence_staff, rowfence_customer, rowfence_carrier;
grant insert (kind, description, file_name), delete
on freight.documents to rowfence_staff_write, rowfence_customer_write, rowfence_carrier_write;
grant insert (visibility, customer_id, carrier_id, order_id, load_id), update (kind, description, file_name, visibility)
on freight.documents to rowfence_staff_write;
grant insert (order_id) on freight.documents to rowfence_customer_write;
grant insert (load_id, visibility) on freight.documents to rowfence_carrier_write;

call fence.keep_files('freight.documents', 'freight.document_chunks', '{staff,customer,carrier}');

-- Runs as the writer, and before the next trigger, so each record named is one that they can see.
create or replace function freight.check_document_references() returns trigger language plpgsql as $$
begin
  if new.order_id is not null then
    perform fence.check_reference(
      'order_id', exists (select from freight.orders where (org_id, id) = (new.org_id, new.order_id)));
  end if;
  if new.load_id is not null then
    perform fence.check_reference(
      'load_id', exists (select from freight.loads where (org_id, id) = (new.org_id, new.load_id)));
  end if;
  if new.uploaded_by = 'staff' and new.customer_id is not null then
    perform fence.check_reference('customer_id', exists (select from freight.customers where id = new.customer_id));
  end if;
  if new.uploaded_by = 'staff' and new.carrier_id is not null then
    perform fence.check_reference('carrier_id', exists (select from freight.carriers where id = new.carrier_id));
  end if;
  return new;
end
$$;
create trigger check_references before insert on freight.documents
  for each row execute function freight.check_document_references();

-- Takes the parties from the load or the order. SECURITY DEFINER because a carrier cannot read the
-- order of its load.
create or replace function freight.derive_document_parties() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  load freight.loads;
  its_order uuid;
  customer uuid;
begin
  select * into load from freight.loads where id = new.load_id for share;
  its_order := coalesce(load.order_id, new.order_id);
  select customer_id into customer from freight.orders where id = its_order;
  if tg_op = 'INSERT' and new.uploaded_by = 'carrier' and load.id is not null then
    perform fence.require_state('load', load.status, 'accepted', 'in_transit', 'delivered');
  end if;
  if new.order_id <> load.order_id or new.customer_id <> customer or new.carrier_id <> load.carrier_id then
    perform fence.fail(400, 'invalid_value', 'The load, the order and the parties named do not belong together.',
      'load_id');
  end if;
  new.order_id := its_order;
  -- A party does not learn even the id of another that the document is not shared with.
  new.customer_id := case when new.visibility <> 'carrier' then coalesce(customer, new.customer_id) end;
  new.carrier_id := case when new.visibility <> 'customer' then coalesce(load.carrier_id, new.carrier_id) end;
  return new;
end
$$;
create trigger derive_parties before insert or update of visibility on freight.documents for each row
  when (current_user <> 'rowfence_owner') execute function freight.derive_document_parties();

create or replace function freight.guard_document_delete() returns trigger language plpgsql as $$
begin
  if (old.org_id in (fence.org_as('staff'), fence.org_as(old.uploaded_by))) is not true then
    perform fence.fail(403, 'not_your_upload', 'Only whoever uploaded a document, or the broker, may delete it.');
  end if;
  return old;
end
$$;
create trigger guard_delete before delete on freight.documents
  for each row when (row_security_active('freight.documents'::regclass))
    execute function freight.guard_document_delete();

-- A party's papers are the broker's evidence once money rests on them. SECURITY DEFINER because the uploader need not
-- be able to read payments or invoices.
create or replace function freight.keep_evidence() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.confirm_org(old.org_id);
  if old.org_id = fence.org_as('carrier') and exists (select from freight.payments where load_id = old.load_id) then
    perform fence.fail(409, 'wrong_state', 'The load has a payment, so only the broker can delete its documents.');
  elsif old.org_id = fence.org_as('customer')
    and exists (select from freight.invoices where order_id = old.order_id and status in ('issued', 'paid')) then
    perform fence.fail(409, 'wrong_state', 'The order is invoiced, so only the broker can delete its documents.');
  end if;
  return old;
end
$$;
create trigger keep_evidence before delete on freight.documents for each row execute function freight.keep_evidence();

-- A carrier that loses a load also loses its documents, and the next carrier never gets them.
create or replace function freight.take_back_documents() returns trigger language plpgsql as $$
begin
  update freight.documents
  set carrier_id = null, visibility = case visibility when 'both' then 'customer' when 'carrier' then
    'staff' else visibility end
  where load_id = new.id and carrier_id = old.carrier_id;
  return null;
end
$$;
create trigger take_back_documents after update on freight.loads for each row
  when (old.carrier_id is distinct from new.carrier_id and old.carrier_id is not null)
  execute function freight.take_back_documents();

call fence.expose('freight.documents', 'staff', '/freight/documents');
call fence.expose('freight.documents', 'customer', '/customer-portal/documents');
call fence.expose('freight.documents', 'carrier', '/carrier-portal/documents');
call fence.offer_when('/customer-portal/documents', '{delete}', $$t.uploaded_by = 'customer' and not exists (
  select from freight.invoices i where (i.org_id, i.order_id) = (t.org_id, t.order_id) and i.status <> 'void')$$);
call fence.offer_when('/carrier-portal/documents', '{delete}', $$t.uploaded_by = 'carrier' and not exists (
  select from freight.payments p where (p.org_id, p.load_id) = (t.org_id, t.load_id))$$);

comment on table freight.documents is 'A file, such as a bill of lading or a proof of delivery.';
comment on column freight.documents.visibility is 'Whom it is for, besides staff. By default, its uploader alone.';
comment on constraint documents_file_name_given on freight.documents is 'fileName must not be blank.';
comment on constraint documents_parties_given on freight.documents is
  'visibility names a party that the document does not have. Name its load, order, customer or carrier.';
comment on constraint documents_keep_money_apart on freight.documents is
  'A rate confirmation is never for the customer, and an invoice is never for the carrier.';
