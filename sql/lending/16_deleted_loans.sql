-- Deleted loans. A delete is a real one, and first keeps a copy of the loan and of each row that goes with it.
call fence.protect('lending.deleted_loans', audited => false);
call fence.protect('lending.former_holders', audited => false);
call fence.protect('lending.deleted_rows', audited => false);
call fence.declare_personal('lending.deleted_rows', 'email', '{contents}', deletes_row => true);

create policy own_member on lending.former_holders as restrictive to rowfence_staff
  using (member_id = (select * from fence.my_member_id()));
create policy read on lending.former_holders for select to rowfence_staff using (true);

create policy held on lending.deleted_loans as restrictive to rowfence_staff
  using (exists (select from lending.former_holders h
    where (h.org_id, h.loan_id) = (deleted_loans.org_id, deleted_loans.id) offset 0));
create policy read on lending.deleted_loans for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
grant select on lending.former_holders, lending.deleted_loans to rowfence_staff;

create policy core on lending.deleted_loans to rowfence_core using (true);
create policy core on lending.deleted_rows to rowfence_core using (true);
grant select, update (borrower_name) on lending.deleted_loans to rowfence_core;
grant select, delete on lending.deleted_rows to rowfence_core;

-- The tables come from the catalog, so an adopter's own children of a loan come back too.
-- SECURITY DEFINER to read rows that the deleter may not, such as others' grants. A DBA's delete is final.
create or replace function lending.keep_deleted_loan() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  child record;
  lead uuid;
begin
  perform fence.confirm_org(old.org_id);
  if fence.org_id() is distinct from old.org_id then
    return old;
  end if;
  insert into lending.deleted_loans (id, loan_number, borrower_name, deleted_by)
  values (old.id, old.loan_number, old.borrower_name, fence.member_id());
  insert into lending.former_holders (member_id, loan_id)
  select distinct member_id, old.id from lending.loan_grants where loan_id = old.id and member_id is not null;
  insert into lending.deleted_rows (loan_id, relation, contents) values (old.id, 'lending.loans', to_jsonb(old));

  for child in
    select conrelid::regclass as relation, string_agg(format('t.%I = $1', attname), ' or ') as condition
    from pg_constraint, unnest(conkey, confkey) as columns (own, theirs), pg_attribute
    where (confrelid, confdeltype, conparentid) = (tg_relid, 'c', 0) and (attrelid, attnum) = (conrelid, own)
      and theirs = (select attnum from pg_attribute where (attrelid, attname) = (tg_relid, 'id'))
      and has_table_privilege(conrelid, 'select') and has_table_privilege(conrelid, 'insert')
    group by conrelid order by conrelid
  loop
    execute format($sql$
      insert into lending.deleted_rows (loan_id, relation, email, contents)
      select $1, $2, contents ->> 'email', contents from %s t, to_jsonb(t.*) as contents where %s
    $sql$, child.relation, child.condition) using old.id, child.relation::text;
  end loop;

  for lead in select id from lending.leads where converted_to = old.id and status = 'converted' loop
    perform lending.set_status('lead', lead, 'converted',
      coalesce(lending.status_before(lead, 'converted'), 'qualified'), 'Its loan was deleted.');
    insert into lending.deleted_rows (loan_id, relation, contents) values (old.id, 'lending.leads', to_jsonb(lead));
  end loop;
  return old;
end
$$;
-- A merged duplicate goes as a child of its survivor.
create trigger keep_deleted before delete on lending.loans for each row
  when (old.merged_into is null) execute function lending.keep_deleted_loan();

-- Puts back the rows of one table that meet a condition over `r`. A column that is newer than them takes its default.
create or replace function lending.put_back(loan uuid, relation regclass, condition text default 'true') returns void
language plpgsql as $$
declare
  columns text := (
    select string_agg(quote_ident(attname), ', ') from pg_attribute
    where attrelid = relation and attnum > 0 and attgenerated = '' and exists (
      select from lending.deleted_rows d where (loan_id, d.relation) = (loan, $2::text) and contents ? attname));
begin
  if columns is not null then
    execute format($sql$
      insert into %1$s (%2$s) overriding system value select %2$s from (
        select r.* from lending.deleted_rows d, jsonb_populate_record(null::%1$s, d.contents) r
        where (d.loan_id, d.relation) = ($1, $2) and (%3$s)) as kept
    $sql$, relation, columns, condition) using loan, relation::text;
  end if;
end
$$;

-- SECURITY DEFINER to write grants, and rows that no audience does.
create or replace function lending.restore_loan(loan uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  deleted lending.deleted_loans;
  child regclass;
  lead lending.leads;
begin
  perform fence.require('loans.delete');
  perform fence.fail(409, 'wrong_state', 'The loan is not deleted.') where lending.holds(loan);
  select * into deleted from lending.deleted_loans
  where id = loan and exists (select from lending.former_holders where (member_id, loan_id) = (fence.member_id(), loan))
  for update;
  perform fence.fail_unseen() where not found;
  if deleted.restorable_until < now() then
    perform fence.fail(409, 'wrong_state', 'The loan was deleted over 30 days ago, and cannot be restored.');
  end if;
  perform lending.lock_reports('loan');

  -- A report may have made a new loan of its number since. It then comes back as its restorer's own, to be merged.
  update lending.deleted_rows set contents = contents || jsonb_build_object('numbered_by', fence.member_id())
  where (loan_id, relation) = (loan, 'lending.loans') and contents ->> 'numbered_by' is null
    and exists (select from lending.loans where loan_number = contents ->> 'loan_number' and numbered_by is null);
  update lending.deleted_rows set contents = contents || '{"report_name": null, "reason": "assigned"}'
  where (loan_id, relation) = (loan, 'lending.loan_grants') and contents ->> 'report_name' is not null
    and (not exists (select from lending.reports where (name, kind) = (contents ->> 'report_name', 'loan'))
      or exists (select from lending.loans where loan_number = contents ->> 'vendor_number' and numbered_by is null));

  perform lending.put_back(loan, 'lending.loans');
  -- Inserting gave each a grant for its creator, who may have lost that before.
  delete from lending.loan_grants
  where loan_id = any (array(select id from lending.loans where id = loan or merged_into = loan));
  -- While it was deleted, a team that held it could take in someone who had no sight of it.
  perform lending.put_back(loan, 'lending.loan_grants', $sql$r.source_id is null and (r.team_id is null
    or r.team_id in (select id from core.teams) and not exists (
      select member_id from core.team_members where team_id = r.team_id
      except select member_id from lending.former_holders where loan_id = $1))$sql$);
  for child in
    select distinct to_regclass(relation) from lending.deleted_rows
    where loan_id = loan and relation not in ('lending.loans', 'lending.loan_grants', 'lending.leads')
      and to_regclass(relation) is not null order by 1
  loop
    perform lending.put_back(loan, child);
  end loop;
  for lead in
    select * from lending.leads where status <> 'converted' and id = any (array(
      select (contents #>> '{}')::uuid from lending.deleted_rows where (loan_id, relation) = (loan, 'lending.leads')))
  loop
    perform lending.set_status('lead', lead.id, lead.status, 'converted', 'Its loan was restored.');
    update lending.leads set converted_to = loan where id = lead.id;
  end loop;
  delete from lending.deleted_loans where id = loan;
  perform fence.log_action('loan_restore', 'loan', loan::text, subject_id => loan);
end
$$;
comment on function lending.restore_loan is
  'Bring back a loan that you held, with its parts and its holders, within 30 days of its deletion.';
grant execute on function lending.restore_loan to rowfence_staff_write;

set local role rowfence_core;
-- Owner: rowfence_core.
create or replace function lending.purge_deleted_loans() returns void
language sql as $$
  with purged as (
    delete from lending.deleted_rows where created_at < now() - interval '30 days' returning org_id, loan_id)
  update lending.deleted_loans set borrower_name = null where (org_id, id) in (table purged);
$$;
set local role rowfence_owner;
call fence.schedule('lending.purge_deleted_loans', '1 hour');

call fence.expose('lending.deleted_loans', 'staff', '/lending/deleted-loans', grants => 'lending.former_holders',
  grant_column => 'loan_id');
call fence.expose_action('lending.restore_loan', 'staff', '/lending/loans', 'restore');
call fence.offer_when('/lending/loans', '{restore}', 'false');
call fence.expose_action('lending.restore_loan', 'staff', '/lending/deleted-loans', 'restore',
  answers_with => '/lending/loans');
call fence.offer_when('/lending/deleted-loans', '{restore}', 't.restorable_until > now()');

comment on table lending.deleted_loans is 'A loan that you held when it was deleted. Its id is the loan''s.';
comment on table lending.former_holders is 'One member who held a loan when it was deleted.';
comment on table lending.deleted_rows is 'A row that went with a deleted loan, until that can no longer be restored.';
comment on column lending.deleted_loans.created_at is 'When the loan was deleted.';
comment on column lending.deleted_loans.loan_number is 'The loan''s number.';
comment on column lending.deleted_loans.deleted_by is 'The member who deleted it.';
comment on column lending.deleted_loans.restorable_until is 'Until when /lending/loans/{id}/restore brings it back.';
comment on column lending.deleted_rows.relation is 'Its table.';
comment on column lending.deleted_rows.contents is 'The row.';
