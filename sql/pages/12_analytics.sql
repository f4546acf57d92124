-- Views, interactions and conversions. Each is appended as an event, and folded into its day later.
call fence.protect('pages.events', audited => false, open_to => '{guest}', entity => 'page_event');
call fence.protect('pages.daily_counts', audited => false);
drop trigger zz_fence_note_key on pages.events;

create policy open_page on pages.events as restrictive to rowfence_guest
  using (exists (select from pages.live_pages p where (p.org_id, p.id) = (events.org_id, events.page_id) offset 0));
create policy record on pages.events for insert to rowfence_guest with check (true);
grant insert (org_id, page_id, variant, kind) on pages.events to rowfence_guest;

create policy read on pages.events for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
create policy read on pages.daily_counts for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
grant select on pages.events, pages.daily_counts to rowfence_staff;

create or replace function pages.record(slug text, visitor text, kind text) returns void
language plpgsql as $$
declare
  v record := pages.visit(slug, visitor);
begin
  perform fence.fail_unseen() where (v.page).id is null;
  perform pages.demand(kind in ('interaction', 'conversion'), 'kind', 'must be one of interaction, conversion');
  insert into pages.events (org_id, page_id, variant, kind) values ((v.page).org_id, (v.page).id, v.variant, kind);
end
$$;
grant execute on function pages.record to rowfence_guest;

create or replace view pages.analytics with (security_invoker) as
select org_id, page_id, day, variant,
       coalesce(sum(count) filter (where kind = 'view'), 0)::bigint as views,
       coalesce(sum(count) filter (where kind = 'interaction'), 0)::bigint as interactions,
       coalesce(sum(count) filter (where kind = 'conversion'), 0)::bigint as conversions,
       round(coalesce(sum(count) filter (where kind = 'conversion'), 0) / nullif(sum(count)
         filter (where kind = 'view'), 0), 4) as conversion_rate,
       (select title from pages.pages p where (p.org_id, p.id) = (counts.org_id, counts.page_id)) as page_title
from (select org_id, page_id, day, variant, kind, count from pages.daily_counts
      union all select org_id, page_id, day, variant, kind, 1 from pages.events) counts
group by org_id, page_id, day, variant;
grant select on pages.analytics to rowfence_staff;

create or replace function pages.report(page uuid, "from" date default current_date - 30,
  "to" date default current_date)
returns table (day date, variant text, views bigint, interactions bigint, conversions bigint, conversion_rate numeric)
language sql stable as $$
  select fence.require('portal.view');
  select fence.fail_unseen() where not exists (select from pages.pages where id = page);
  select day, variant, views, interactions, conversions, conversion_rate from pages.analytics
  where page_id = page and day between "from" and "to" order by day, variant;
$$;
comment on function pages.report is 'Views and conversions by day and variant, by default for the last 30 days.';
grant execute on function pages.report to rowfence_staff;

create policy core on pages.events to rowfence_core using (true);
create policy core on pages.daily_counts to rowfence_core using (true);
grant select, delete on pages.events to rowfence_core;
grant select, insert, update, delete on pages.daily_counts to rowfence_core;

set local role rowfence_core;

-- One statement moves the events, so each is counted once however many servers run it.
-- Owner: rowfence_core.
create or replace function pages.fold_events() returns void
language sql as $$
  with moved as (delete from pages.events returning *)
  insert into pages.daily_counts select org_id, page_id, day, variant, kind, count(*) from moved group by 1, 2, 3, 4, 5
  on conflict (org_id, page_id, day, variant, kind) do update set count = daily_counts.count + excluded.count;
  delete from pages.daily_counts where day < current_date - (select analytics_days from core.settings);
$$;

set local role rowfence_owner;

call fence.schedule('pages.fold_events', '1 minute');
call fence.expose_action('pages.report', 'staff', '/portal/pages', 'analytics', method => 'GET');

comment on table pages.events is 'A view, an interaction or a conversion that is not yet in daily_counts.';
comment on table pages.daily_counts is 'How many events of one kind a page had on one day.';
comment on column pages.analytics.page_title is 'The title of the page''s draft.';
comment on view pages.analytics is 'Views and conversions by page, day and variant.';
