-- Finds the key of a grant that has only numbers, as after a DBA's bulk load. `rowfence
-- audit-visibility` uses these for every org at once, so they are rowfence_core's, and no audience's.

set local role rowfence_core;

-- Only the records that the LOS holds count, and a reference number only if one record has it.
-- Owner: rowfence_core.
create or replace function lending.resolve(
  kind text, org uuid, vendor_number text, reference_number text, out by_vendor uuid, out by_reference uuid)
language plpgsql stable as $$
begin
  execute format($sql$
    select (select coalesce(merged_into, id) from lending.%1$ss
      where (org_id, %1$s_number) = ($1, $2) and numbered_by is null),
           (select (array_agg(coalesce(merged_into, id)))[1] from lending.%1$ss
            where (org_id, reference_number) = ($1, $3) and numbered_by is null
              having count(distinct coalesce(merged_into, id)) = 1)
  $sql$, kind) into by_vendor, by_reference using org, vendor_number, reference_number;
end
$$;

-- SECURITY DEFINER so that it works for whoever loads the grants.
-- Owner: rowfence_core.
create or replace function lending.resolve_new_grant() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  return jsonb_populate_record(new, jsonb_build_object(tg_argv[0] || '_id', coalesce(by_vendor, by_reference)))
  from lending.resolve(tg_argv[0], new.org_id, new.vendor_number, new.reference_number);
end
$$;
grant execute on function lending.resolve_new_grant to rowfence_owner;

-- Owner: rowfence_core.
create or replace function lending.audit_visibility()
returns table (org text, kind text, report text, keyed bigint, by_vendor_number bigint, by_reference_number bigint,
  unmatched bigint)
language sql stable as $$
  select o.slug, g.kind, g.report_name, count(g.key), count(m.by_vendor), count(m.by_reference)
    filter (where m.by_vendor is null),
         count(*) filter (where coalesce(g.key, m.by_vendor, m.by_reference) is null)
  from (select 'loan' as kind, org_id, report_name, loan_id as key, vendor_number, reference_number
    from lending.loan_grants
        union all
        select 'lead', org_id, report_name, lead_id, vendor_number, reference_number from lending.lead_grants) g
  join core.orgs o on o.id = g.org_id
  left join lateral (select * from lending.resolve(g.kind, g.org_id, g.vendor_number, g.reference_number)
    where g.key is null offset 0) m on true
  group by 1, 2, 3 order by 1, 2 desc, 3;
$$;

-- The records that no active member has a grant for, by the member who last held them, if one still has a grant.
-- Owner: rowfence_core.
create or replace function lending.unseen_records()
returns table (org text, kind text, member_id uuid, member_email text, records bigint, examples uuid[])
language sql stable as $$
  with records as (
    select 'loan' as kind, org_id, id from lending.loans where merged_into is null
    union all select 'lead', org_id, id from lending.leads where merged_into is null
  ), holders as (
    select org_id, record_id as id, bool_or(m.status = 'active') as is_seen, max(m.id::text)::uuid as member_id
    from (select org_id, member_id as id, loan_id from lending.loan_grants
          union all select org_id, member_id, lead_id from lending.lead_grants) as grants (org_id, id, record_id)
    join core.members m using (org_id, id) group by 1, 2)
  select o.slug, r.kind, h.member_id, m.email, count(*), (array_agg(r.id order by r.id))[:10]
  from records r left join holders h using (org_id, id) join core.orgs o on o.id = r.org_id
  left join core.members m on (m.org_id, m.id) = (r.org_id, h.member_id)
  where h.is_seen is not true group by 1, 2, 3, 4 order by 1, 2 desc, 4;
$$;

-- Owner: rowfence_core.
create or replace function lending.resolve_grants() returns void
language sql as $$
  update lending.loan_grants
  set loan_id = (select coalesce(by_vendor, by_reference)
    from lending.resolve('loan', org_id, vendor_number, reference_number))
  where loan_id is null;
  update lending.lead_grants
  set lead_id = (select coalesce(by_vendor, by_reference)
    from lending.resolve('lead', org_id, vendor_number, reference_number))
  where lead_id is null;
$$;

set local role rowfence_owner;

create trigger resolve_key before insert on lending.loan_grants for each row
  when (new.loan_id is null) execute function lending.resolve_new_grant('loan');
create trigger resolve_key before insert on lending.lead_grants for each row
  when (new.lead_id is null) execute function lending.resolve_new_grant('lead');
