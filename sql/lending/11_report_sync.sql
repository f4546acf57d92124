-- Report sync. Loans and leads have the same columns here, so each statement is written once, with
-- %1$s for the kind. Lookups are lateral with `offset 0`, which keeps each an index probe.
-- No condition uses coalesce: under row security it is not leakproof, and cannot use an index.

-- Serializes the syncs and merges of one kind in one org.
create or replace function lending.lock_reports(kind text) returns void
language sql as $$
  select from lending.reports r where r.kind = lock_reports.kind order by id for no key update;
$$;

-- Maps a report's status text to one of our statuses, or null. The text itself is kept in reported_status.
create or replace function lending.status_meant(kind text, reported text) returns text
language sql immutable
return case kind || ' ' || regexp_replace(lower(reported), '^(in|loan|file) |[^a-z]', '', 'g')
  when 'loan draft' then 'draft' when 'loan started' then 'draft' when 'loan application' then 'draft'
  when 'loan processing' then 'processing' when 'loan suspended' then 'processing'
  when 'loan submitted' then 'submitted' when 'loan submittal' then 'submitted'
  when 'loan underwriting' then 'underwriting'
  when 'loan approved' then 'approved' when 'loan conditionallyapproved' then 'approved' when 'loan conditionalapproval'
    then 'approved'
  when 'loan cleartoclose' then 'clear_to_close' when 'loan ctc' then 'clear_to_close' when 'loan closing' then
    'clear_to_close'
  when 'loan funded' then 'funded' when 'loan closed' then 'funded'
  when 'loan denied' then 'denied' when 'loan declined' then 'denied'
  when 'loan withdrawn' then 'withdrawn' when 'loan cancelled' then 'withdrawn' when 'loan canceled' then 'withdrawn'
  when 'lead new' then 'new' when 'lead contacted' then 'contacted'
  when 'lead qualified' then 'qualified' when 'lead prequalified' then 'qualified'
  when 'lead lost' then 'lost' when 'lead dead' then 'lost'
end;

create or replace procedure lending.upsert_records(
  report lending.reports, member uuid, rows lending.report_row[], as_of timestamptz)
language plpgsql as $$
declare
  kind text := report.kind;
  -- The rows whose number some record has, and the others, which need no further lookup.
  known lending.report_row[];
  unknown lending.report_row[];
begin
  execute format($sql$
    select array_agg(r) filter (where is_known), array_agg(r) filter (where is_known is null)
    from unnest($1) r
    left join lateral (select true from lending.%1$ss where %1$s_number = r.number limit 1) as found (is_known) on true
  $sql$, kind) into known, unknown using rows;

  -- A record that this same member numbered, and still sees, is the one that their report means.
  execute format($sql$
    update lending.%1$ss set numbered_by = null where id = any (array(
      select own.id from unnest($1) r, lateral (
        select id from lending.%1$ss l
        where l.%1$s_number = r.number and l.numbered_by = $2
          and exists (select from lending.%1$s_grants g
            where g.member_id = $2 and g.%1$s_id in (l.merged_into, l.id) offset 0)
          and not exists (select from lending.%1$ss held
            where held.%1$s_number = r.number and held.numbered_by is null offset 0)
        order by id::text limit 1) own))
  $sql$, kind) using known, member;

  -- An empty cell changes nothing, and one counts as empty if the record has a newer value or frozen terms. A status
  -- applies when the report's word changes, so a repeated report does not undo a member's move. A record that was
  -- denied or withdrawn reopens for a report that is known to be newer, or that corrects its own last word.
  perform set_config('lending.as_of', coalesce(as_of::text, ''), true);
  execute format($sql$
    with named_records as materialized (
      select distinct on (l.id) r as sent, l.id, l.status, l.reported_status, l.reference_number, l.borrower_name,
        l.amount, l.rate, l.closing_date, coalesce(l.dated_at, l.created_at) as made_at
      from unnest($1) r,
        lateral (select coalesce(merged_into, id) as id, merged_into from lending.%1$ss
                 where %1$s_number = r.number and numbered_by is null offset 0) named,
        lateral (select * from lending.%1$ss where id = named.id offset 0 for no key update) l
      order by l.id, named.merged_into nulls first
    ), dated as materialized (
      select l.*, case when $3 is not null then array(
          select key from lending.value_times, jsonb_each_text(times) where record_id = l.id and value::timestamptz > $3
          union all
          select key from jsonb_each(jsonb_strip_nulls(to_jsonb(l.*) || jsonb_build_object('status', reported_status)))
          where $3 < greatest(made_at, (select max(coalesce(g.as_of, last_synced_at)) from lending.%1$s_grants g
                                        where %1$s_id = l.id)))
        else '{}' end || case when $4 and status = 'funded' then '{borrower_name,amount,rate,closing_date}'::text[] end
          as kept
      from named_records l
      where status in ('denied', 'withdrawn') or (sent).amount <> amount or (sent).rate <> rate
        or (sent).status <> reported_status or (sent).reference_number <> reference_number
        or (sent).borrower_name <> borrower_name or (sent).closing_date <> closing_date
        or num_nulls(reported_status, reference_number, borrower_name, amount, rate, closing_date) > num_nulls(
          coalesce((sent).status, reported_status), coalesce((sent).reference_number, reference_number),
          coalesce((sent).borrower_name, borrower_name), coalesce((sent).amount, amount), coalesce((sent).rate, rate),
          coalesce((sent).closing_date, closing_date))
    ), wanted as materialized (
      select l.id, l.status as old_status,
        case when 'move' = any (kept) or l.status in ('converted', 'funded') then l.status
          when r.status is distinct from l.reported_status
              and ($3 is not null or l.status not in ('denied', 'withdrawn'))
            or l.status in ('denied', 'withdrawn') and exists (
              select from lending.%1$s_grants g
              where (member_id, report_name, vendor_number) = ($5, $6, (sent).number)
                and lending.status_meant(%1$L, g.reported_status) = l.status)
          then coalesce(lending.status_meant(%1$L, r.status), l.status) else l.status end as status,
        coalesce(r.status, l.reported_status) as reported_status,
        coalesce(r.reference_number, l.reference_number) as reference_number,
        coalesce(r.borrower_name, l.borrower_name) as borrower_name, coalesce(r.amount, l.amount) as amount,
        coalesce(r.rate, l.rate) as rate, coalesce(r.closing_date, l.closing_date) as closing_date,
        (l.status, l.reported_status, l.reference_number, l.borrower_name, l.amount, l.rate, l.closing_date)::text
          as old_values
      from dated l, unnest(array[case when kept = '{}' then sent
        else jsonb_populate_record(null::lending.report_row, to_jsonb(sent) - kept) end]) r
    ), moves as (
      insert into lending.history (org_id, %1$s_id, from_status, to_status, changed_by)
      select $2, id, old_status, status, null from wanted where status <> old_status
    )
    update lending.%1$ss l
    set (status, reported_status, reference_number, borrower_name, amount, rate, closing_date)
      = (w.status, w.reported_status, w.reference_number, w.borrower_name, w.amount, w.rate, w.closing_date)
    from wanted w
    where l.id = w.id and w.old_values <> (w.status, w.reported_status, w.reference_number, w.borrower_name,
                                           w.amount::numeric(14, 2), w.rate::numeric(7, 5), w.closing_date)::text
  $sql$, kind) using known, report.org_id, as_of, lending.is_strict(), member, report.name;
  perform set_config('lending.as_of', '', true);

  -- The sort finishes every lookup before the first insert.
  execute format($sql$
    insert into lending.%1$ss
      (org_id, numbered_by, %1$s_number, reference_number, borrower_name, amount, rate, closing_date,
        reported_status, status, dated_at %3$s)
    select $2, null, number, reference_number, borrower_name, amount, rate, closing_date, status,
           coalesce(lending.status_meant(%1$L, status), %2$L), $4 %4$s
    from (select * from unnest($1) r
          where not exists (select from lending.%1$ss where %1$s_number = r.number and numbered_by is null offset 0)
          union all select * from unnest($3)) r
    order by number
  $sql$, kind, case kind when 'loan' then 'draft' else 'new' end,
    -- Left out, its default would look the caller up for each row.
    case kind when 'loan' then ', created_by' end, case kind when 'loan' then ', null' end)
  using known, report.org_id, unknown, as_of;
end
$$;

-- The counts spare it the work that there is none of.
create or replace procedure lending.replace_grants(
  report lending.reports, member uuid, rows lending.report_row[], as_of timestamptz, kept int, removed int)
language plpgsql as $$
begin
  if removed > 0 then
    execute format($sql$
      delete from lending.%1$s_grants where id = any (array(
        select g.id from (select * from lending.%1$s_grants where (member_id, report_name) = ($2, $3)) g
        full join unnest($1) r on r.number = g.vendor_number
        where r.number is null and (coalesce(g.as_of, g.last_synced_at) > $4) is not true))
    $sql$, report.kind) using rows, member, report.name, as_of;
  end if;

  execute format($sql$
    insert into lending.%1$s_grants as g (org_id, member_id, report_name, %1$s_id, vendor_number, reference_number,
      last_synced_at, reason, as_of, reported_status)
    select $4, $2, $3, named.id, r.number, r.reference_number, now(), 'report', $5, r.status
    from unnest($1) r,
      lateral (select coalesce(merged_into, id) as id from lending.%1$ss
        where %1$s_number = r.number and numbered_by is null offset 0) named
  $sql$ || case when kept = 0 then '' else $sql$
    on conflict (org_id, member_id, report_name, vendor_number) do update
      set (%1$s_id, reference_number, last_synced_at) = (excluded.%1$s_id, excluded.reference_number,
        excluded.last_synced_at),
      as_of = case when $5 is not null then greatest($5, coalesce(g.as_of, g.last_synced_at)) end,
      reported_status = case when coalesce(g.as_of, g.last_synced_at) > $5 then g.reported_status
        else coalesce(excluded.reported_status, g.reported_status) end
  $sql$ end, report.kind) using rows, member, report.name, report.org_id, as_of;

  -- Once a member's report has named a record that they made or were handed, the reports decide whose it is. Their
  -- own grant goes when their reports have dropped it and a colleague's has it, in whichever order those come.
  execute format($sql$
    update lending.%1$s_grants g set follows_reports = true
    where member_id = $1 and report_name is null and reason in ('created', 'converted', 'assigned')
      and not follows_reports and exists (
        select from lending.%1$s_grants where (member_id, report_name, %1$s_id) = ($1, $2, g.%1$s_id) offset 0)
  $sql$, report.kind) using member, report.name;
  execute format($sql$
    delete from lending.%1$s_grants g where follows_reports and (
      select bool_and(member_id <> g.member_id) from lending.%1$s_grants
      where %1$s_id = g.%1$s_id and report_name is not null)
  $sql$, report.kind);
end
$$;

-- SECURITY DEFINER because a sync key has no grant on records or grants.
create or replace function lending.sync_report(
  name text, member text, file json, dry_run boolean default false, force boolean default false,
  as_of timestamptz default null, out added int, out kept int, out removed int, out needs_force boolean)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  report lending.reports;
  holder uuid;
  numbers text;
  rows lending.report_row[];
begin
  perform fence.require_audience('sync'), fence.require('reports.sync');
  select * into report from lending.reports r where r.name = sync_report.name;
  if not found then
    perform fence.fail(404, 'unknown_report',
      format('There is no report named %s. An administrator adds it to /lending/reports.', left(name, 200)));
  end if;
  select id into holder from core.members
  where (id::text = lower(member) or external_id = member) and audience = 'staff' and status <> 'removed'
  order by external_id = member is true limit 1;
  perform fence.check_reference('member', found);
  if as_of > now() + interval '1 day' or not isfinite(as_of) then
    perform fence.fail(400, 'invalid_value', 'asOf is when the report was made, and cannot be in the future.',
      'as_of');
  end if;
  -- The sender's clock may run ahead of ours.
  as_of := case when as_of > now() then now() else as_of end;
  numbers := file ->> 'numbers';
  if (report.kind, numbers) in (('loan', 'lead'), ('lead', 'both')) then
    perform fence.fail(400, 'invalid_file', case report.kind
      when 'loan' then 'This report lists loans, and the file has lead numbers.'
      else 'This report lists leads, and the file has loan numbers too. Send key=lead to go by its lead numbers.' end);
  end if;
  rows := array(select r from json_populate_recordset(null::lending.report_row, coalesce(file -> 'rows', file)) r);

  perform lending.lock_reports(report.kind);
  execute format($sql$
    select count(*) filter (where g.id is null), count(*) filter (where r.number = g.vendor_number or is_newer),
      count(*) filter (where r.number is null and is_newer is not true)
    from (select *, coalesce(as_of, last_synced_at) > $4 as is_newer from lending.%s_grants
          where (member_id, report_name) = ($2, $3)) g
    full join unnest($1) r on r.number = g.vendor_number
  $sql$, report.kind) into added, kept, removed using rows, holder, report.name, as_of;
  needs_force := removed > kept;
  if dry_run then
    return;
  elsif needs_force and force is not true then
    perform fence.fail(409, 'needs_force', format(
      'This file would remove %s of the member''s %s grants from this report. If that is right, send it again with '
        'force=true.',
      removed, removed + kept), 'force');
  end if;

  call lending.upsert_records(report, holder, rows, as_of);
  call core.refresh_statistics(format('lending.%ss', report.kind), added);
  call lending.replace_grants(report, holder, rows, as_of, kept, removed);
  call core.refresh_statistics(format('lending.%s_grants', report.kind), added);
  insert into lending.report_syncs
    (report_name, member_id, member_name, key_maker_id, key_maker_name, added, kept, removed, as_of)
  select report.name, holder, m.name, maker.id, maker.name, added, kept, removed, as_of
  from core.members m, fence.key_maker() maker where m.id = holder;
end
$$;
comment on function lending.sync_report is
  'Make one member''s grants from the report of this name match a file, all or nothing. The member is an id or an '
    'externalId. With asOf, the report changes no value that is newer.';
grant execute on function lending.sync_report to rowfence_sync;

call fence.expose_function('lending.sync_report', 'sync', 'PUT', '/lending/reports/{id}', reader => 'report');
