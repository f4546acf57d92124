-- The queue of requests to the loan origination system. Members ask, and the sync key answers.
call fence.protect('lending.sync_requests', label_column => 'vendor_number', subject_column => 'record_id');

create policy granted on lending.sync_requests as restrictive to rowfence_staff
  using (exists (select from lending.grants g
    where (g.org_id, g.record_id) = (sync_requests.org_id, sync_requests.record_id) offset 0));
create policy read on lending.sync_requests for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('los.view')));
create policy read_queue on lending.sync_requests for select to rowfence_sync
  using (org_id = (select * from fence.my_org_with('los.answer')));
grant select on lending.sync_requests to rowfence_staff, rowfence_sync;

create or replace view lending.sync_queue with (security_invoker) as
select org_id, id, loan_id, lead_id, vendor_number, requested_by, created_at from lending.sync_requests
  where status = 'pending';
grant select on lending.sync_queue to rowfence_sync;

-- It runs as the caller.
create or replace function lending.sync_state(
  record uuid, out status text, out message text, out requested_at timestamptz, out answered_at timestamptz,
    out last_synced_at timestamptz)
language plpgsql stable as $$
begin
  perform fence.require('los.view');
  select max(g.last_synced_at) into last_synced_at from lending.grants g where g.record_id = record having count(*) > 0;
  perform fence.fail_unseen() where not found;
  select r.status, r.message, r.created_at, r.answered_at into status, message, requested_at, answered_at
  from lending.sync_requests r where r.record_id = record order by r.id desc limit 1;
end
$$;
comment on function lending.sync_state is 'The latest sync request, and when a report of yours last named the record.';
grant execute on function lending.sync_state to rowfence_staff;

-- A record has one pending request at most.
create or replace function lending.enqueue(kind text, record uuid) returns uuid
language plpgsql as $$
declare
  number text := lending.own_record(kind, record) ->> (kind || '_number');
  request uuid := (select id from lending.sync_requests where record_id = record and status = 'pending' limit 1);
begin
  if request is null then
    execute format('insert into lending.sync_requests (%I, vendor_number, requested_by) values ($1, $2, '
      'fence.member_id()) returning id',
                   kind || '_id')
    into request using record, number;
  end if;
  return request;
end
$$;

-- The rest are SECURITY DEFINER because no audience writes the queue.

create or replace function lending.request_loan_sync(loan uuid) returns uuid
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('los.sync');
  select lending.enqueue('loan', loan);
$$;
comment on function lending.request_loan_sync is 'Ask for a sync of the loan. While one waits, that one is the answer.';

create or replace function lending.request_lead_sync(lead uuid) returns uuid
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('los.sync');
  select lending.enqueue('lead', lead);
$$;
comment on function lending.request_lead_sync is 'Ask for a sync of the lead. While one waits, that one is the answer.';

create or replace function lending.answer_sync_request(request uuid, status text default 'succeeded',
  message text default null)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target lending.sync_requests;
begin
  perform fence.require_audience('sync'), fence.require('los.answer');
  select * into target from lending.sync_requests where id = request for no key update;
  perform fence.fail_unseen() where not found;
  perform fence.require_state('request', target.status, 'pending'), fence.check_length('message', message, 2000);
  if (status in ('succeeded', 'failed')) is not true then
    perform fence.fail(400, 'invalid_value', 'status must be one of succeeded, failed.', 'status');
  end if;
  update lending.sync_requests set (status, message, answered_at) = ($2, $3, now()) where id = request;
end
$$;
comment on function lending.answer_sync_request is 'Take a request off the queue, as succeeded or failed.';

grant execute on function lending.request_loan_sync, lending.request_lead_sync to rowfence_staff_write;
grant execute on function lending.answer_sync_request to rowfence_sync;

call fence.expose('lending.sync_requests', 'staff', '/lending/sync-requests', grants => 'lending.grants',
  grant_column => 'record_id');
call fence.expose_action('lending.sync_state', 'staff', '/lending/loans', 'sync', method => 'GET');
call fence.expose_action('lending.sync_state', 'staff', '/lending/leads', 'sync', method => 'GET');
call fence.expose_action('lending.request_loan_sync', 'staff', '/lending/loans', 'sync',
  answers_with => '/lending/sync-requests', creates => true);
call fence.expose_action('lending.request_lead_sync', 'staff', '/lending/leads', 'sync',
  answers_with => '/lending/sync-requests', creates => true);
call fence.expose('lending.sync_queue', 'sync', '/lending/sync-queue', base => 'lending.sync_requests', sort => 'id');
call fence.expose_function('lending.answer_sync_request', 'sync', 'POST', '/lending/sync-queue/{id}/answer');

comment on table lending.sync_requests is 'A member''s request that the loan origination system sync one record.';
comment on view lending.sync_queue is 'A sync request that waits for its answer, oldest first.';
