call fence.declare_permission('visits.view', 'See visits.', '{patient}');
call fence.declare_permission('visits.create', 'Add visits.', '{patient}');
call fence.declare_permission('visits.update', 'Change visits.', '{patient}');
call fence.declare_permission('visits.delete', 'Delete visits.', '{patient}');

call fence.protect('clinic.visits');
alter table clinic.visits alter patient_id set default fence.party_id();

-- Visibility.
create policy own_patient on clinic.visits as restrictive to rowfence_patient
  using (patient_id = (select * from fence.my_party_id()));
create policy seen_patient on clinic.visits as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('patient_id', exists (
    select from core.parties p
    where (p.org_id, p.id, p.audience) = (visits.org_id, visits.patient_id, 'patient'))));
create policy read_for_visits on core.parties for select to rowfence_staff
  using (audience = 'patient' and org_id = (select * from fence.my_org_with('visits.create')));

-- Permission.
create policy read on clinic.visits for select to rowfence_staff, rowfence_patient
  using (org_id = (select * from fence.my_org_with('visits.view')));
create policy add on clinic.visits for insert to rowfence_staff_write, rowfence_patient_write
  with check (org_id = (select * from fence.my_org_with('visits.create')));
create policy change on clinic.visits for update to rowfence_staff_write, rowfence_patient_write
  using (true) with check (org_id = (select * from fence.my_org_with('visits.update')));
create policy remove on clinic.visits for delete to rowfence_staff_write, rowfence_patient_write
  using (org_id = (select * from fence.my_org_with('visits.delete')));

grant select on clinic.visits to rowfence_staff, rowfence_patient;
grant insert (starts_at, reason),
      update (starts_at, reason),
      delete
on clinic.visits to rowfence_staff_write, rowfence_patient_write;
grant insert (patient_id) on clinic.visits to rowfence_staff_write;

call fence.expose('clinic.visits', 'staff', '/clinic/visits');
call fence.expose('clinic.visits', 'patient', '/patient-portal/visits');

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns('clinic');
