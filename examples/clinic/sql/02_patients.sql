call fence.declare_audience('patient');
call fence.declare_role('patient_admin', 'Patient', 'Does all that the patient audience can.', null, 'patient');

call fence.declare_permission('patients.view', 'See patients.');
call fence.declare_permission('patients.create', 'Add patients.');
call fence.declare_permission('patients.update', 'Change patients.');
call fence.declare_permission('patients.delete', 'Delete patients.');

call fence.protect('clinic.patients');

-- Each row is a party, whose id an invite takes as partyId.
create trigger keep_party after insert or update or delete on clinic.patients
  for each row execute function fence.keep_party('patient');

-- Permission.
create policy read on clinic.patients for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('patients.view')));
create policy add on clinic.patients for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('patients.create')));
create policy change on clinic.patients for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('patients.update')));
create policy remove on clinic.patients for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('patients.delete')));

grant select on clinic.patients to rowfence_staff;
grant insert (name),
      update (name),
      delete
on clinic.patients to rowfence_staff_write;

call fence.expose('clinic.patients', 'staff', '/clinic/patients');

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns('clinic');
