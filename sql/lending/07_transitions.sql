-- Moves of status, and their history. The allowed moves are the same for every org.
call fence.seal('lending.transitions');
create policy owner on lending.transitions for select to rowfence_owner using (true);
create policy read on lending.transitions for select to rowfence_staff
  using ((select * from fence.my_org_with('loans.view')) is not null);
grant select on lending.transitions to rowfence_staff;

call fence.protect('lending.history', audited => false, entity => 'status_change');
alter table lending.history alter changed_by set default fence.member_id();

create policy granted on lending.history as restrictive to rowfence_staff
  using (exists (select from lending.grants g
    where (g.org_id, g.record_id) = (history.org_id, history.record_id) offset 0));
create policy read on lending.history for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
grant select on lending.history to rowfence_staff;

create or replace function lending.set_status(kind text, record uuid, old_status text, new_status text, note text)
returns void language plpgsql as $$
begin
  execute format('update lending.%I set status = $2 where id = $1', kind || 's') using record, new_status;
  execute format('insert into lending.history (%I, from_status, to_status, note) values ($1, $2, $3, $4)',
    kind || '_id')
  using record, old_status, new_status, note;
end
$$;

-- The status that a record had before its last move to this one, if the history has that move.
create or replace function lending.status_before(record uuid, status text) returns text
language sql stable as $$
  select from_status from lending.history
  where (record_id, to_status) = (record, status) and from_status <> to_status order by id desc limit 1;
$$;

create or replace function lending.move(kind text, record uuid, new_status text, note text) returns void
language plpgsql as $$
declare
  old_status text := lending.own_record(kind, record) ->> 'status';
  allowed text[] := (select next_statuses from lending.transitions where id = move.kind || '.' || old_status);
begin
  perform fence.check_length('note', note, 2000);
  perform fence.fail(400, 'invalid_value',
    format('status must be one of %s.', string_agg(status, ', ' order by status)), 'status')
  from lending.transitions t where t.kind = move.kind having bool_or(status = new_status) is not true;
  if (new_status = any (allowed)) is not true then
    perform fence.fail(409, 'wrong_state', format('The %s is %s, and can move to %s.', kind, old_status,
      coalesce(nullif(array_to_string(allowed, ' or '), ''), 'nothing else')), 'status');
  end if;
  perform lending.require_decider(record) where new_status in ('approved', 'denied');
  perform lending.set_status(kind, record, old_status, new_status, note);
end
$$;

-- Actions are SECURITY DEFINER because no audience writes a status or the history.

create or replace function lending.move_loan(loan uuid, status text, note text default null,
  underwriter_id uuid default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('loans.update', 'loans.submit', 'underwriting.decision');
  perform lending.move('loan', loan, status, note);
  if underwriter_id is not null then
    perform lending.submit_to(loan, status, underwriter_id);
  end if;
end
$$;
comment on function lending.move_loan is
  'Move a loan to a status that /lending/transitions allows. The underwriter whom it is submitted to gets to see it.';

create or replace function lending.reopen_loan(loan uuid, note text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  closed text;
  earlier text;
begin
  perform fence.require('loans.reopen');
  closed := lending.own_record('loan', loan) ->> 'status';
  perform fence.require_state('loan', closed, 'denied', 'withdrawn'), fence.check_length('note', note, 2000);
  perform lending.require_decider(loan) where closed = 'denied';
  earlier := lending.status_before(loan, closed);
  -- An approval does not come back with it.
  perform lending.set_status('loan', loan, closed, case
    when earlier in ('draft', 'processing', 'submitted', 'underwriting') then earlier
    when earlier in ('approved', 'clear_to_close') then 'underwriting' else 'processing' end, note);
  perform fence.log_action('loan_reopen', 'loan', loan::text, subject_id => loan);
end
$$;
comment on function lending.reopen_loan is
  'Take a denied or withdrawn loan back to where it was, short of an approval.';

create or replace function lending.move_lead(lead uuid, status text, note text default null) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.update', 'loans.submit', 'underwriting.decision');
  select lending.move('lead', lead, status, note);
$$;
comment on function lending.move_lead is 'Move a lead to a status that /lending/transitions allows.';

grant execute on function lending.move_loan, lending.reopen_loan, lending.move_lead to rowfence_staff_write;

call fence.expose('lending.transitions', 'staff', '/lending/transitions', sort => 'id');
call fence.expose('lending.history', 'staff', '/lending/history', grants => 'lending.grants',
  grant_column => 'record_id');
call fence.expose_action('lending.move_loan', 'staff', '/lending/loans', 'transition');
call fence.expose_action('lending.reopen_loan', 'staff', '/lending/loans', 'reopen');
call fence.offer_when('/lending/loans', '{reopen}', $$t.status in ('denied', 'withdrawn')$$);
call fence.expose_action('lending.move_lead', 'staff', '/lending/leads', 'transition');
call fence.offer_when('/lending/loans', '{transition}',
  $$exists (select from lending.transitions where id = 'loan.' || t.status and next_statuses <> '{}')$$);
call fence.offer_when('/lending/leads', '{transition}',
  $$exists (select from lending.transitions where id = 'lead.' || t.status and next_statuses <> '{}')$$);

comment on table lending.transitions is 'A status of a loan or a lead, and those that it may move to.';
comment on table lending.history is 'One move of a loan or a lead.';
comment on column lending.history.changed_by is 'The member. Null for a report.';
