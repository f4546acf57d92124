call fence.declare_permission('memos.view', 'See memos.');
call fence.declare_permission('memos.edit', 'Add and change memos.');

call fence.protect('memos.memos');
create policy read on memos.memos for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('memos.view')));
create policy add on memos.memos for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('memos.edit')));
create policy change on memos.memos for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('memos.edit')));
grant select on memos.memos to rowfence_staff;
grant insert (body), update (body) on memos.memos to rowfence_staff_write;
call fence.expose('memos.memos', 'staff', '/memos');

create or replace function memos.import(file jsonb) returns void language sql as $$
  select fence.require('memos.edit');
  insert into memos.memos (body) select jsonb_array_elements_text(file);
$$;
grant execute on function memos.import to rowfence_staff_write;
call fence.expose_function('memos.import', 'staff', 'POST', '/memos/import', reader => 'lines');
