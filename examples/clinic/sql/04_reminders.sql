call fence.declare_permission('reminders.view', 'See reminders.');
call fence.declare_permission('reminders.create', 'Add reminders.');
call fence.declare_permission('reminders.update', 'Change reminders.');
call fence.declare_permission('reminders.delete', 'Delete reminders.');

call fence.protect('clinic.reminders');
alter table clinic.reminders alter member_id set default fence.member_id();

-- Visibility, and the same in other words for `rowfence verify`.
create policy own_member on clinic.reminders as restrictive to rowfence_staff
  using (member_id = (select * from fence.my_member_id()));
call fence.claim('clinic.reminders', 'staff', 'the member''s own', 't.member_id = caller.member_id');

-- Permission.
create policy read on clinic.reminders for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('reminders.view')));
create policy add on clinic.reminders for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('reminders.create')));
create policy change on clinic.reminders for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('reminders.update')));
create policy remove on clinic.reminders for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('reminders.delete')));

grant select on clinic.reminders to rowfence_staff;
grant insert (body),
      update (body),
      delete
on clinic.reminders to rowfence_staff_write;

call fence.expose('clinic.reminders', 'staff', '/clinic/reminders');

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns('clinic');
