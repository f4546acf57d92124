-- An org's rule that someone else decides on a loan, and that a funded loan's terms stand. It is off by default.
call fence.protect('lending.settings', entity => 'lending_setting');

create policy read on lending.settings for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with_any('loans.view', 'lending.configure')));
grant select on lending.settings to rowfence_staff;

create or replace function lending.own_settings(out strict_underwriting boolean)
language sql stable as $$
  select fence.require('loans.view', 'lending.configure');
  select exists (select from lending.settings where strict_underwriting);
$$;
comment on function lending.own_settings is 'The org''s rules for lending.';
grant execute on function lending.own_settings to rowfence_staff;

-- SECURITY DEFINER because no audience writes the table.
create or replace function lending.change_settings(inout strict_underwriting boolean)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('lending.configure');
  insert into lending.settings (org_id, strict_underwriting) values (fence.org_id(), $1)
  on conflict (org_id) do update set strict_underwriting = excluded.strict_underwriting returning strict_underwriting;
$$;
comment on function lending.change_settings is
  'With strictUnderwriting, a decision needs an underwriter who did not create the loan, and funded terms are frozen.';
grant execute on function lending.change_settings to rowfence_staff_write;

create or replace function lending.is_strict() returns boolean language sql stable as $$
  select exists (select from lending.settings where strict_underwriting);
$$;

-- Whoever made a loan that was merged into this one counts as its creator too.
create or replace function lending.require_decider(loan uuid) returns void
language plpgsql stable as $$
begin
  if lending.is_strict() then
    perform fence.require('underwriting.decision');
    perform fence.fail(403, 'own_loan', 'In this org someone other than its creator decides on a loan.')
    where exists (select from lending.loans where (id = loan or merged_into = loan) and created_by = fence.member_id());
  end if;
end
$$;

-- It holds for actions too. SECURITY DEFINER because a writer need not be able to read the settings.
create or replace function lending.freeze_terms() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.confirm_org(new.org_id);
  perform fence.fail(409, 'wrong_state', 'The loan is funded, and in this org its terms can then not change.', 'status')
  where lending.is_strict();
  return null;
end
$$;
create trigger freeze_terms after update of borrower_name, amount, rate, purpose, closing_date, property_street,
  property_city, property_state, property_postal_code on lending.loans for each row
  when (old.status = 'funded' and
    (new.borrower_name, new.amount, new.rate, new.purpose, new.closing_date, new.property_street, new.property_city,
     new.property_state, new.property_postal_code) is distinct from
    (old.borrower_name, old.amount, old.rate, old.purpose, old.closing_date, old.property_street, old.property_city,
     old.property_state, old.property_postal_code))
  execute function lending.freeze_terms();

-- An approval is of an amount. A report may raise it, as the decision is then the LOS's. SECURITY DEFINER as above.
create or replace function lending.keep_approved_amount() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.confirm_org(new.org_id);
  perform fence.fail(409, 'wrong_state', 'The loan is approved. To raise its amount, move it back to underwriting.',
    'amount') where fence.member_id() is not null and lending.is_strict();
  return null;
end
$$;
create trigger keep_approved_amount after update of amount on lending.loans for each row
  when (old.status in ('approved', 'clear_to_close') and coalesce(new.amount > old.amount, new.amount is not null))
  execute function lending.keep_approved_amount();

call fence.expose_function('lending.own_settings', 'staff', 'GET', '/lending/settings');
call fence.expose_function('lending.change_settings', 'staff', 'PUT', '/lending/settings');

comment on table lending.settings is 'The org''s rules for lending. With no row, each is off.';
comment on column lending.settings.strict_underwriting is
  'Whether a decision needs an underwriter who did not create the loan, and a funded loan''s terms are frozen.';
