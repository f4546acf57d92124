call fence.declare_permission('charts.view', 'See charts.');
call fence.declare_permission('charts.create', 'Add charts.');
call fence.declare_permission('charts.update', 'Change charts.');
call fence.declare_permission('charts.delete', 'Delete charts.');

call fence.protect('clinic.charts');
call fence.protect('clinic.chart_grants');

-- Visibility. `offset 0` keeps it one index probe a row. A new row gets its grant from the trigger below.
create policy granted on clinic.charts as restrictive to rowfence_staff
  using (exists (
    select from clinic.chart_grants g where (g.org_id, g.chart_id) = (charts.org_id, charts.id) offset 0))
  with check (true);
create policy own_member on clinic.chart_grants as restrictive to rowfence_staff
  using (member_id = (select * from fence.my_member_id()));
create policy read on clinic.chart_grants for select to rowfence_staff using (true);
grant select on clinic.chart_grants to rowfence_staff;

-- The same in other words, for `rowfence verify`.
call fence.claim('clinic.chart_grants', 'staff', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim('clinic.charts', 'staff', 'those that the member holds a grant for',
  '(t.org_id, t.id) in (select org_id, chart_id from clinic.chart_grants where member_id = caller.member_id)');

-- Permission.
create policy read on clinic.charts for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('charts.view')));
create policy add on clinic.charts for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('charts.create')));
create policy change on clinic.charts for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('charts.update')));
create policy remove on clinic.charts for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('charts.delete')));

grant select on clinic.charts to rowfence_staff;
grant insert (title, findings),
      update (title, findings),
      delete
on clinic.charts to rowfence_staff_write;

-- Both are SECURITY DEFINER because no audience writes grants.

create or replace function clinic.grant_new_chart() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into clinic.chart_grants select new.org_id, member, new.id from fence.member_id() as member
  where member is not null;
  return null;
end
$$;
create trigger grant_to_creator after insert on clinic.charts
  for each row execute function clinic.grant_new_chart();

create or replace function clinic.share_chart(record uuid, member_id uuid, is_shared boolean default true)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('charts.update');
  perform from clinic.chart_grants g where (g.member_id, g.chart_id) = (fence.member_id(), record);
  perform fence.fail_unseen() where not found;
  perform fence.check_reference('member_id',
    exists (select from core.members m where m.id = $2 and m.audience = 'staff'));
  insert into clinic.chart_grants (member_id, chart_id) select $2, record where is_shared on conflict do nothing;
  delete from clinic.chart_grants g where (g.member_id, g.chart_id) = ($2, record) and not is_shared;
end
$$;
comment on function clinic.share_chart is
  'Give a member sight of it, or with isShared false take that away.';
grant execute on function clinic.share_chart to rowfence_staff_write;

call fence.expose('clinic.charts', 'staff', '/clinic/charts',
  grants => 'clinic.chart_grants', grant_column => 'chart_id');
call fence.expose_action('clinic.share_chart', 'staff', '/clinic/charts', 'share');

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns('clinic');
