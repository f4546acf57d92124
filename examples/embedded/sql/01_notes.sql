call fence.declare_permission('notes.view', 'See notes.');
call fence.declare_permission('notes.edit', 'Add and change notes.');

call fence.protect('notes.notes');
create policy read on notes.notes for select to rowfence_staff
  using (org_id = (select fence.org_with('notes.view')));
create policy add on notes.notes for insert to rowfence_staff_write
  with check (org_id = (select fence.org_with('notes.edit')));
create policy change on notes.notes for update to rowfence_staff_write
  using (true) with check (org_id = (select fence.org_with('notes.edit')));
grant select on notes.notes to rowfence_staff;
grant insert (body), update (body) on notes.notes to rowfence_staff_write;
call fence.expose('notes.notes', 'staff', '/notes');

create or replace function notes.import(file jsonb) returns void language sql as $$
  select fence.require('notes.edit');
  insert into notes.notes (body) select jsonb_array_elements_text(file);
$$;
grant execute on function notes.import to rowfence_staff_write;
call fence.expose_function('notes.import', 'staff', 'POST', '/notes/import', reader => 'lines');
