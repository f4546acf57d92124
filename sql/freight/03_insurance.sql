-- An org's rule that no load goes to a carrier whose insurance has expired. It is off by default.
call fence.protect('freight.settings', entity => 'freight_setting');

create policy read on freight.settings for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with_any('loads.view', 'freight.configure')));
grant select on freight.settings to rowfence_staff;

create or replace function freight.own_settings(out requires_insurance boolean)
language sql stable as $$
  select fence.require('loads.view', 'freight.configure');
  select exists (select from freight.settings where requires_insurance);
$$;
comment on function freight.own_settings is 'The org''s rules for freight.';
grant execute on function freight.own_settings to rowfence_staff;

-- SECURITY DEFINER because no audience writes the table.
create or replace function freight.change_settings(inout requires_insurance boolean)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('freight.configure');
  insert into freight.settings (org_id, requires_insurance) values (fence.org_id(), $1)
  on conflict (org_id) do update set requires_insurance = excluded.requires_insurance returning requires_insurance;
$$;
comment on function freight.change_settings is
  'With requiresInsurance, no load is offered to or accepted by a carrier whose insurance ends before the load does.';
grant execute on function freight.change_settings to rowfence_staff_write;

-- A carrier with no date on file passes.
create or replace function freight.require_insured(carrier uuid, load freight.loads) returns void
language sql stable as $$
  select fence.fail(409, 'insurance_expired',
    format('The carrier''s insurance ends on %s, and this org needs it to cover the whole load.', insurance_expires_on))
  from freight.carriers
  where id = carrier and insurance_expires_on < greatest(current_date, load.pickup_date, load.delivery_date)
    and exists (select from freight.settings where requires_insurance);
$$;

call fence.expose_function('freight.own_settings', 'staff', 'GET', '/freight/settings');
call fence.expose_function('freight.change_settings', 'staff', 'PUT', '/freight/settings');

comment on table freight.settings is 'The org''s rules for freight. With no row, each is off.';
comment on column freight.settings.requires_insurance is 'Whether a carrier''s insurance must cover a load''s dates.';
