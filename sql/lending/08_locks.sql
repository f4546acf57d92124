-- Rate locks. They are visible with their loan, and the newest one applies.
call fence.protect('lending.rate_locks', subject_column => 'loan_id');

create policy granted on lending.rate_locks as restrictive to rowfence_staff
  using (exists (select from lending.loan_grants g
    where (g.org_id, g.loan_id) = (rate_locks.org_id, rate_locks.loan_id) offset 0));
create policy read on lending.rate_locks for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
grant select on lending.rate_locks to rowfence_staff;

-- SECURITY DEFINER because pricing.lock alone may set the rate.
create or replace function lending.lock_rate(loan uuid, rate numeric, days int) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('pricing.lock', 'loans.update');
  perform fence.require_state('loan', lending.own_record('loan', loan) ->> 'status',
    'draft', 'processing', 'submitted', 'underwriting', 'approved', 'clear_to_close');
  if (rate > 0 and rate < 100 and rate = round(rate, 5)) is not true then
    perform fence.fail(400, 'invalid_value',
      'rate must be a percentage between 0 and 100, with at most 5 decimals.', 'rate');
  elsif (days between 1 and 365) is not true then
    perform fence.fail(400, 'invalid_value', 'days must be from 1 to 365.', 'days');
  end if;
  insert into lending.rate_locks (loan_id, rate, days, expires_at, locked_by)
  values (loan, rate, days, now() + days * interval '24 hours', fence.member_id());
  update lending.loans set rate = lock_rate.rate where id = loan;
end
$$;
comment on function lending.lock_rate is 'Lock a rate, in percent, for a number of days.';
grant execute on function lending.lock_rate to rowfence_staff_write;

call fence.expose('lending.rate_locks', 'staff', '/lending/locks', grants => 'lending.loan_grants',
  grant_column => 'loan_id');
call fence.expose_action('lending.lock_rate', 'staff', '/lending/loans', 'lock');
call fence.offer_when('/lending/loans', '{lock}',
  $$t.status in ('draft', 'processing', 'submitted', 'underwriting', 'approved', 'clear_to_close')$$);

comment on table lending.rate_locks is 'A rate that is promised for one loan until a time.';
