-- Sharing a loan or a lead, with a colleague, a team or an underwriter. The core writes what follows for teams.

create or replace function lending.log_sharing(action text, kind text, record uuid, member uuid, team uuid)
returns void language sql as $$
  select fence.log_action(kind || '_' || action, kind, record::text,
    coalesce('The member ' || member, 'The team ' || team), record);
$$;

create or replace function lending.share(kind text, record uuid, member uuid, team uuid, reason text) returns void
language sql as $$
  select lending.own_record(kind, record);
  select lending.log_sharing('share', kind, record, member, team)
  where fence.share_record(format('lending.%s_grants', kind)::regclass, record, member, team, reason);
$$;

-- A share can be taken back. The other grants that no report gave are for their own member to give up, and for a
-- member whose report has the record to revoke.
create or replace function lending.unshare(kind text, record uuid, member uuid, team uuid) returns void
language plpgsql as $$
declare
  grants regclass := format('lending.%s_grants', kind);
  has_report boolean;
begin
  perform lending.own_record(kind, record);
  execute format('select exists (select from %s where (member_id, %I) = ($1, $2) and report_name is not null)',
    grants, kind || '_id') into has_report using fence.member_id(), record;
  perform fence.unshare_record(grants, record, member, team, '{shared, submitted}' || case
    when has_report or member = fence.member_id() then '{created, converted, assigned, loaded}'::text[] end);
  perform lending.log_sharing('unshare', kind, record, member, team);
end
$$;

create or replace function lending.submit_to(loan uuid, status text, underwriter uuid) returns void
language plpgsql as $$
begin
  perform fence.require('loans.submit', 'loans.share');
  if status not in ('submitted', 'underwriting') then
    perform fence.fail(400, 'invalid_value', 'underwriterId is for the statuses submitted and underwriting.',
      'underwriter_id');
  end if;
  perform fence.check_reference('underwriter_id',
    underwriter <> fence.member_id() and underwriter in (select fence.staff_with('underwriting.decision')));
  perform lending.share('loan', loan, underwriter, null, 'submitted');
end
$$;

-- The rest are SECURITY DEFINER because no audience writes grants or reads another's, and officers cannot list staff.

create or replace function lending.share_loan(loan uuid, member_id uuid default null, team_id uuid default null)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.share');
  select lending.share('loan', loan, member_id, team_id, 'shared');
$$;
comment on function lending.share_loan is 'Give a member or a team sight of the loan.';

create or replace function lending.unshare_loan(loan uuid, member_id uuid default null, team_id uuid default null)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.share');
  select lending.unshare('loan', loan, member_id, team_id);
$$;
comment on function lending.unshare_loan is
  'Take a member''s or a team''s sight of the loan back, or give up your own.';

create or replace function lending.loan_holders(loan uuid)
returns table (member_id uuid, member_name text, reason text, team_id uuid, team_name text, through_name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.view');
  select * from fence.holders_of('lending.loan_grants', loan);
$$;
comment on function lending.loan_holders is 'Who sees the loan, and why.';

create or replace function lending.share_lead(lead uuid, member_id uuid default null, team_id uuid default null)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.share');
  select lending.share('lead', lead, member_id, team_id, 'shared');
$$;
comment on function lending.share_lead is 'Give a member or a team sight of the lead.';

create or replace function lending.unshare_lead(lead uuid, member_id uuid default null, team_id uuid default null)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.share');
  select lending.unshare('lead', lead, member_id, team_id);
$$;
comment on function lending.unshare_lead is
  'Take a member''s or a team''s sight of the lead back, or give up your own.';

create or replace function lending.lead_holders(lead uuid)
returns table (member_id uuid, member_name text, reason text, team_id uuid, team_name text, through_name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.view');
  select * from fence.holders_of('lending.lead_grants', lead);
$$;
comment on function lending.lead_holders is 'Who sees the lead, and why.';

create or replace function lending.colleagues() returns table (kind text, id uuid, name text, is_underwriter boolean)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('loans.share', 'loans.submit', 'loans.reassign');
  select *, id in (select fence.staff_with('underwriting.decision')) from fence.receivers();
$$;
comment on function lending.colleagues is 'The members and teams that a record can be shared with or submitted to.';

grant execute on function lending.share_loan, lending.unshare_loan, lending.share_lead, lending.unshare_lead
to rowfence_staff_write;
grant execute on function lending.loan_holders, lending.lead_holders, lending.colleagues to rowfence_staff;

call fence.expose_action('lending.share_loan', 'staff', '/lending/loans', 'share');
call fence.expose_action('lending.unshare_loan', 'staff', '/lending/loans', 'unshare');
call fence.expose_action('lending.loan_holders', 'staff', '/lending/loans', 'holders', method => 'GET');
call fence.expose_action('lending.share_lead', 'staff', '/lending/leads', 'share');
call fence.expose_action('lending.unshare_lead', 'staff', '/lending/leads', 'unshare');
call fence.expose_action('lending.lead_holders', 'staff', '/lending/leads', 'holders', method => 'GET');
call fence.expose_function('lending.colleagues', 'staff', 'GET', '/lending/colleagues');
