-- Carriers, and the drivers and equipment that each keeps.
call fence.protect('freight.carriers');
call fence.declare_personal('freight.carriers', 'email', '{contact_name,email,phone}');

create trigger keep_party after insert or update or delete on freight.carriers
  for each row execute function fence.keep_party('carrier');

create policy read on freight.carriers for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('carriers.view')));
create policy add on freight.carriers for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('carriers.create')));
create policy change on freight.carriers for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('carriers.update')));
create policy remove on freight.carriers for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('carriers.delete')));

grant select on freight.carriers to rowfence_staff;
grant insert (name, mc_number, dot_number, contact_name, email, phone, insurance_expires_on),
      update (name, mc_number, dot_number, contact_name, email, phone, insurance_expires_on),
      delete
on freight.carriers to rowfence_staff_write;

call fence.expose('freight.carriers', 'staff', '/freight/carriers');

comment on table freight.carriers is 'A company that moves freight for the broker.';
comment on column freight.carriers.mc_number is 'The motor carrier number.';
comment on column freight.carriers.dot_number is 'The Department of Transportation number.';
comment on constraint carriers_name_given on freight.carriers is 'name must not be blank.';


call fence.protect('freight.drivers');
alter table freight.drivers alter carrier_id set default fence.party_id();

create policy own_carrier on freight.drivers as restrictive to rowfence_carrier
  using (carrier_id = (select * from fence.my_party_id()));
create policy seen_carrier on freight.drivers as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('carrier_id', exists (
    select from freight.carriers r where (r.org_id, r.id) = (drivers.org_id, drivers.carrier_id))));

create policy read on freight.drivers for select to rowfence_staff, rowfence_carrier
  using (org_id = (select * from fence.my_org_with('drivers.view')));
create policy add on freight.drivers for insert to rowfence_staff_write, rowfence_carrier_write
  with check (org_id = (select * from fence.my_org_with('drivers.create')));
create policy change on freight.drivers for update to rowfence_staff_write, rowfence_carrier_write
  using (true) with check (org_id = (select * from fence.my_org_with('drivers.update')));
create policy remove on freight.drivers for delete to rowfence_staff_write, rowfence_carrier_write
  using (org_id = (select * from fence.my_org_with('drivers.delete')));

grant select on freight.drivers to rowfence_staff, rowfence_carrier;
grant insert (name, phone, licence_number, licence_expires_on),
      update (name, phone, licence_number, licence_expires_on),
      delete
on freight.drivers to rowfence_staff_write, rowfence_carrier_write;
grant insert (carrier_id) on freight.drivers to rowfence_staff_write;

call fence.expose('freight.drivers', 'staff', '/freight/drivers');
call fence.expose('freight.drivers', 'carrier', '/carrier-portal/drivers');

comment on table freight.drivers is 'A carrier''s driver.';
comment on column freight.drivers.licence_number is 'Unique within the carrier.';
comment on constraint drivers_name_given on freight.drivers is 'name must not be blank.';


call fence.protect('freight.equipment', label_column => 'unit_number');
alter table freight.equipment alter carrier_id set default fence.party_id();

create policy own_carrier on freight.equipment as restrictive to rowfence_carrier
  using (carrier_id = (select * from fence.my_party_id()));
create policy seen_carrier on freight.equipment as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('carrier_id', exists (
    select from freight.carriers r where (r.org_id, r.id) = (equipment.org_id, equipment.carrier_id))));

create policy read on freight.equipment for select to rowfence_staff, rowfence_carrier
  using (org_id = (select * from fence.my_org_with('equipment.view')));
create policy add on freight.equipment for insert to rowfence_staff_write, rowfence_carrier_write
  with check (org_id = (select * from fence.my_org_with('equipment.create')));
create policy change on freight.equipment for update to rowfence_staff_write, rowfence_carrier_write
  using (true) with check (org_id = (select * from fence.my_org_with('equipment.update')));
create policy remove on freight.equipment for delete to rowfence_staff_write, rowfence_carrier_write
  using (org_id = (select * from fence.my_org_with('equipment.delete')));

grant select on freight.equipment to rowfence_staff, rowfence_carrier;
grant insert (unit_number, kind, plate, capacity_lbs),
      update (unit_number, kind, plate, capacity_lbs),
      delete
on freight.equipment to rowfence_staff_write, rowfence_carrier_write;
grant insert (carrier_id) on freight.equipment to rowfence_staff_write;

call fence.expose('freight.equipment', 'staff', '/freight/equipment');
call fence.expose('freight.equipment', 'carrier', '/carrier-portal/equipment');

comment on table freight.equipment is 'A carrier''s truck or trailer.';
comment on column freight.equipment.unit_number is 'Unique within the carrier.';
comment on constraint equipment_unit_given on freight.equipment is 'unitNumber must not be blank.';
comment on constraint equipment_capacity_positive on freight.equipment is 'capacityLbs must be more than 0.';
