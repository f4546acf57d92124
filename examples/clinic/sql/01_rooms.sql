call fence.declare_permission('rooms.view', 'See rooms.');
call fence.declare_permission('rooms.create', 'Add rooms.');
call fence.declare_permission('rooms.update', 'Change rooms.');
call fence.declare_permission('rooms.delete', 'Delete rooms.');

call fence.protect('clinic.rooms');

-- Permission.
create policy read on clinic.rooms for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('rooms.view')));
create policy add on clinic.rooms for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('rooms.create')));
create policy change on clinic.rooms for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('rooms.update')));
create policy remove on clinic.rooms for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('rooms.delete')));

grant select on clinic.rooms to rowfence_staff;
grant insert (name),
      update (name),
      delete
on clinic.rooms to rowfence_staff_write;

call fence.expose('clinic.rooms', 'staff', '/clinic/rooms');

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns('clinic');
