-- Whose book a loan is in: moving a member's book to a colleague, and volume by officer.

-- Gives how many records it moved. Each grant becomes one that no report of the receiver's takes away.
create or replace function lending.move_book(kind text, giver uuid, receiver uuid) returns int
language plpgsql as $$
declare
  moved int;
begin
  perform lending.lock_reports(kind);
  execute format($sql$
    with taken as (
      delete from lending.%1$s_grants where member_id = $1 and source_id is null and %1$s_id is not null returning *
    ), given as (
      insert into lending.%1$s_grants (member_id, %1$s_id, vendor_number, reference_number, reason, granted_by)
      select distinct on (%1$s_id) $2, %1$s_id, vendor_number, reference_number,
        case when granted_by is null then 'assigned' else reason end, granted_by
      from taken order by %1$s_id, granted_by nulls first returning 1)
    select count(*) from given
  $sql$, kind) into moved using giver, receiver;
  -- So that the receiver's report takes these over, and makes no second record of the number. Not one that the giver
  -- or the caller still sees, who could have made it to catch a future loan's data.
  execute format($sql$
    update lending.%1$ss r set numbered_by = $2 where numbered_by = $1 and exists (
      select from lending.%1$s_grants g where g.member_id = $2 and g.%1$s_id in (r.id, r.merged_into) offset 0)
      and not exists (
        select from lending.%1$s_grants g where g.member_id in ($1, $3) and g.%1$s_id in (r.id, r.merged_into) offset 0)
  $sql$, kind) using giver, receiver, fence.member_id();
  return moved;
end
$$;

-- SECURITY DEFINER because its caller sees none of what it moves.
create or replace function lending.reassign(from_member_id uuid, to_member_id uuid, out loans int, out leads int)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require_audience('staff'), fence.require('loans.reassign');
  perform fence.check_reassignment(from_member_id, to_member_id);
  loans := lending.move_book('loan', from_member_id, to_member_id);
  leads := lending.move_book('lead', from_member_id, to_member_id);

  -- The same for deleted loans, which a team could give back to the giver.
  update lending.deleted_rows d set contents = contents || jsonb_build_object('numbered_by', to_member_id)
  where relation = 'lending.loans' and contents ->> 'numbered_by' = from_member_id::text
    and loan_id in (select loan_id from lending.former_holders where member_id = from_member_id
                    except select loan_id from lending.former_holders where member_id = fence.member_id()
                    except select loan_id from lending.deleted_rows where relation = 'lending.loan_grants'
                      and contents ->> 'member_id' = from_member_id::text and contents ->> 'source_id' is not null);
  with held as (delete from lending.former_holders where member_id = from_member_id returning loan_id)
  insert into lending.former_holders (member_id, loan_id) select to_member_id, loan_id from held on conflict do nothing;
  update lending.deleted_rows set contents = contents || jsonb_build_object(
    'member_id', to_member_id, 'report_name', null, 'reason', 'assigned', 'follows_reports', false)
  where relation = 'lending.loan_grants' and contents ->> 'member_id' = from_member_id::text;
  perform fence.log_action('book_reassign', 'member', from_member_id::text,
    format('%s loans and %s leads to the member %s', loans, leads, to_member_id));
end
$$;
comment on function lending.reassign is
  'Move all loans and leads of one member, who may have left, to another. The answer has only how many.';
grant execute on function lending.reassign to rowfence_staff_write;

-- The officer of each loan that the caller sees: of those who hold it in their own right, the first who is active and
-- may create loans. SECURITY DEFINER because no member reads another's grants.
create or replace function lending.officers() returns table (loan_id uuid, officer_id uuid, officer_name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select distinct on (own.loan_id) own.loan_id, m.id, m.name
  from (select distinct loan_id from lending.loan_grants
        where (org_id, member_id) = ((select fence.org_with('loans.view')), (select fence.member_id()))) own,
    lateral (select id, member_id from lending.loan_grants
             where loan_id = own.loan_id and source_id is null and granted_by is null offset 0) g
  join core.members m on m.id = g.member_id
  order by own.loan_id, m.id not in (select fence.staff_with('loans.create')), m.status <> 'active', g.id;
$$;

create or replace view lending.loan_officers with (security_invoker) as select * from lending.officers();

create or replace view lending.volume_by_officer with (security_invoker) as
select o.officer_id, o.officer_name, count(*) as count, coalesce(sum(l.amount), 0.00) as volume,
  coalesce(sum(l.amount) filter (where l.status = 'funded'), 0.00) as funded_volume
from lending.my_loans l left join lending.loan_officers o on o.loan_id = l.id
group by o.officer_id, o.officer_name;

create or replace function lending.officer_volumes()
returns table (officer_id uuid, officer_name text, count bigint, volume numeric, funded_volume numeric)
language sql stable as $$
  select fence.require('loans.view');
  select * from lending.volume_by_officer order by volume desc, officer_name;
$$;
comment on function lending.officer_volumes is 'The loans that you see, by their officer. Each counts once.';

grant execute on function lending.officers, lending.officer_volumes to rowfence_staff;
grant select on lending.loan_officers, lending.volume_by_officer to rowfence_staff;

-- SECURITY DEFINER because whoever reassigns need not be able to list members, and no list has those who have left.
create or replace function lending.staff() returns table (id uuid, name text, status text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('loans.reassign');
  select id, name, status from core.members where (org_id, audience) = (fence.org_id(), 'staff') order by name, id;
$$;
comment on function lending.staff is 'Those whose book can be reassigned: the staff, with any who have left.';
grant execute on function lending.staff to rowfence_staff;

call fence.expose_function('lending.staff', 'staff', 'GET', '/lending/staff');
call fence.expose_function('lending.reassign', 'staff', 'POST', '/lending/reassign');
call fence.expose_function('lending.officer_volumes', 'staff', 'GET', '/lending/volume-by-officer');

comment on view lending.loan_officers is 'The officer of each loan that you see.';
comment on view lending.volume_by_officer is 'The loans that you see, by their officer. Each counts once.';
comment on column lending.loan_officers.loan_id is 'The loan.';
comment on column lending.volume_by_officer.volume is 'The sum of the amounts.';
comment on column lending.volume_by_officer.funded_volume is 'The part of that which is funded.';
