-- The published site. These policies alone decide what a viewer gets.
call fence.protect('pages.live_pages', audited => false, open_to => '{guest}');
call fence.protect('pages.live_blocks', audited => false, open_to => '{guest}');

create policy open_to_viewer on pages.live_pages as restrictive to rowfence_guest
  using (org_id = (select fence.org_visited())
    and pages.opens(org_id, is_public, role_ids, required_permissions, (select pages.viewer())));
create policy open_page on pages.live_blocks as restrictive to rowfence_guest
  using (exists (select from pages.live_pages p
    where (p.org_id, p.id) = (live_blocks.org_id, live_blocks.page_id) offset 0));
create policy guards_pass on pages.live_blocks as restrictive to rowfence_guest
  using (guards = '[]' or pages.passes(org_id, guards, (select pages.viewer())));

create policy read on pages.live_pages for select to rowfence_guest using (true);
create policy read on pages.live_blocks for select to rowfence_guest using (true);
grant select on pages.live_pages, pages.live_blocks to rowfence_guest;

-- The same visitor always gets the same variant of a page, for as long as its weights stay.
create or replace function pages.variant_for(page uuid, weights jsonb, visitor text) returns text
language plpgsql immutable as $$
declare
  draw numeric := ('x' || left(md5(page || visitor), 7))::bit(28)::int % 10000 / 100.0;
begin
  for i in 0 .. jsonb_array_length(weights) - 1 loop
    draw := draw - (weights -> i -> 'weight')::numeric;
    if draw < 0 then
      return weights -> i ->> 'name';
    end if;
  end loop;
  return 'control';
end
$$;

-- These run as the viewer. A null slug is the home page.

-- The home page, and then the others in the order of their slugs, so that an index can stop early.
create or replace function pages.menu(most int) returns json
language plpgsql stable as $$
begin
  return array_to_json(array(
    select json_build_object('slug', slug, 'title', title, 'is_home_page', is_home_page) from (
      select * from pages.live_pages where is_home_page
      union all (select * from pages.live_pages where not is_home_page order by slug limit most)) as listed
    order by not is_home_page, slug));
end
$$;

create or replace function pages.visit(slug text, visitor text, out page pages.live_pages, out variant text,
  out user_id uuid)
language plpgsql stable as $$
begin
  user_id := fence.user_id();
  if slug is null then
    select * into page from pages.live_pages where is_home_page;
  else
    select * into page from pages.live_pages p where p.slug = visit.slug;
  end if;
  variant := pages.variant_for(page.id, coalesce(page.weights, '[]'), coalesce(user_id::text, visitor));
end
$$;

-- The answer is null if the viewer may not see the page. It counts a view only for a caller whom the
-- server has let in: a signed-in user, or a guest within the limit.
create or replace function pages.show(slug text, visitor text, admits_guest boolean, counts boolean,
  out is_signed_in boolean, out answer json)
language plpgsql as $$
declare
  v record := pages.visit(slug, visitor);
  page pages.live_pages := v.page;
begin
  is_signed_in := v.user_id is not null;
  if page.id is null or not (is_signed_in or admits_guest) then
    return;
  end if;
  answer := json_build_object(
    'id', page.id, 'org_id', page.org_id, 'title', page.title, 'slug', page.slug, 'site_name', page.site_name,
      'variant', v.variant, 'menu', pages.menu(30),
    'theme', (select to_json(t.*) from pages.themes t where t.id = page.theme_id or page.theme_id is null
      and is_default),
    'blocks', array(select json_build_object('depth', cardinality(path), 'type', type, 'props', props)
      from pages.live_blocks
                    where (org_id, page_id, variant) = (page.org_id, page.id, v.variant) order by path));
  if counts then
    -- A crash may lose the last moment's counts, and in return no view waits for the disk.
    perform set_config('synchronous_commit', 'off', true);
    insert into pages.events (org_id, page_id, variant, kind) values (page.org_id, page.id, v.variant, 'view');
  end if;
end
$$;

grant execute on function pages.variant_for, pages.menu, pages.visit, pages.show to rowfence_guest;

set local role rowfence_core;

-- Returns the seconds that a guest must wait, or 0. It is the auth login's, so that no other SQL can
-- use up an address's allowance, and SECURITY DEFINER because the counts are global.
-- Owner: rowfence_core.
create or replace function pages.admit_guest(client text, per_minute int) returns int
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select set_config('synchronous_commit', 'off', true);
  select case when fence.user_id() is null then core.throttle('site for ' || client, per_minute, '1 minute') else 0 end;
$$;
grant execute on function pages.admit_guest to rowfence_auth;

set local role rowfence_owner;
comment on table pages.live_pages is 'A page as it was published.';
comment on table pages.live_blocks is 'One block of a published page.';
