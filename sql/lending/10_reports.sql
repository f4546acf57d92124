-- The catalogue of reports, the log of their syncs, and the pipeline over the active ones.
call fence.protect('lending.reports');

create policy read on lending.reports for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with_any('loans.view', 'reports.manage')));
create policy add on lending.reports for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('reports.manage')));
create policy change on lending.reports for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('reports.manage')));
create policy remove on lending.reports for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('reports.manage')));

grant select on lending.reports to rowfence_staff;
-- Grants name their report, so its name and kind stay.
grant insert (name, kind, description, is_active), update (description, is_active), delete
on lending.reports to rowfence_staff_write;

call fence.protect('lending.report_syncs', label_column => 'report_name');
create policy read on lending.report_syncs for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('reports.manage')));
grant select on lending.report_syncs to rowfence_staff;
call fence.declare_personal('lending.report_syncs', 'member_id', '{member_name}');
call fence.declare_personal('lending.report_syncs', 'key_maker_id', '{key_maker_name}');

-- It starts from the grants, so it costs what the caller holds and not what the org does. In the order of
-- their ids, each loan is near the last in the index and in the table.
create or replace view lending.pipeline with (security_invoker) as
select l.status, count(*) as count, coalesce(sum(l.amount), 0.00) as volume
from (select distinct on (loan_id) org_id, loan_id from lending.loan_grants
      where report_name = any (array(select name from lending.reports where is_active)) order by loan_id) g,
     lateral (select status, amount from lending.loans l where (l.org_id, l.id) = (g.org_id, g.loan_id) offset 0) l
group by l.status;
grant select on lending.pipeline to rowfence_staff;

call fence.expose('lending.reports', 'staff', '/lending/reports', sort => 'name');
call fence.expose('lending.report_syncs', 'staff', '/lending/report-syncs');
call fence.expose('lending.pipeline', 'staff', '/lending/pipeline', key_column => 'status', sort => 'status',
                  verbs => '{read}', read_permissions => '{loans.view}');

comment on table lending.reports is
  'A report of the loan origination system, which lists one member''s loans or leads.';
comment on column lending.reports.is_active is 'Whether its loans count in the pipeline. Its grants hold either way.';
comment on constraint reports_name_form on lending.reports is 'name must not be blank, or start or end with a space.';
comment on table lending.report_syncs is 'One sync of one member''s report.';
comment on view lending.pipeline is 'Your loans from active reports, by status. A loan in two reports counts once.';
comment on column lending.pipeline.volume is 'The sum of the amounts.';
comment on column lending.report_syncs.member_name is 'The name, at the time, of the member whose grants it set.';
comment on column lending.report_syncs.key_maker_id is 'The member who made the sync key, if that is known.';
comment on column lending.report_syncs.key_maker_name is 'Their name at the time.';
