-- Themes. The table's constraints keep each value to a form that cannot leave its CSS declaration.
call fence.protect('pages.themes', open_to => '{guest}', action_column => 'last_action');

create policy on_site on pages.themes as restrictive to rowfence_guest
  using (org_id = (select fence.org_visited()) and exists (
    select from pages.live_pages p where p.org_id = themes.org_id and (p.theme_id = themes.id or themes.is_default)));
create policy read_on_site on pages.themes for select to rowfence_guest using (true);

create policy read on pages.themes for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with_any('portal.view', 'portal.theme.edit')));
create policy add on pages.themes for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('portal.theme.edit')));
create policy change on pages.themes for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('portal.theme.edit')));
create policy remove on pages.themes for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('portal.theme.edit')));

grant select on pages.themes to rowfence_staff, rowfence_guest;
grant insert (name, primary_color, background_color, text_color, font_family, corner_radius),
      update (name, primary_color, background_color, text_color, font_family, corner_radius),
      delete
on pages.themes to rowfence_staff_write;

-- A preview has no member, so 09_previews.sql reads any org's themes as rowfence_core.
create policy core on pages.themes for select to rowfence_core using (true);
grant select on pages.themes to rowfence_core;

create or replace function pages.name_theme_action() returns trigger language plpgsql as $$
begin
  new.last_action := case when new.is_default and not old.is_default then 'set_default' else 'update' end;
  return new;
end
$$;
create trigger name_action before update on pages.themes for each row execute function pages.name_theme_action();

-- SECURITY DEFINER because no audience writes is_default.
create or replace function pages.set_default_theme(theme uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require_audience('staff'), fence.require('portal.theme.edit');
  perform from pages.themes order by id for no key update;
  update pages.themes set is_default = false where is_default and id <> theme;
  update pages.themes set is_default = true where id = theme;
  perform fence.fail_unseen() where not found;
end
$$;
comment on function pages.set_default_theme is 'Use this theme for each page that names none.';
grant execute on function pages.set_default_theme to rowfence_staff_write;

-- SECURITY DEFINER because the portals have this look for every member, and most may list no theme.
create or replace function pages.default_theme()
  returns table (primary_color text, font_family text, corner_radius int)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('member');
  select primary_color, font_family, corner_radius from pages.themes where org_id = fence.org_id() and is_default;
$$;
comment on function pages.default_theme is 'What the portals take from the org''s default theme, if it has one.';
grant execute on function pages.default_theme to rowfence_member;
call fence.declare_open_function('pages.default_theme', 'Every member''s screens have the org''s look.');
call fence.declare_revealed('pages.default_theme', 'pages.themes', 'The look of the org''s portals.');

create or replace view pages.theme_list with (security_invoker) as
select org_id, id, name, primary_color, background_color, text_color, font_family, corner_radius, is_default,
  created_at, updated_at from pages.themes;
grant select on pages.theme_list to rowfence_staff;

call fence.expose('pages.theme_list', 'staff', '/portal/themes', base => 'pages.themes');
call fence.expose_function('pages.default_theme', 'member', 'GET', '/portal/theme');
call fence.expose_action('pages.set_default_theme', 'staff', '/portal/themes', 'set-default');

comment on table pages.themes is 'The look of a site.';
comment on view pages.theme_list is 'The look of a site.';
comment on constraint themes_name_given on pages.themes is 'name must not be blank.';
comment on constraint themes_primary_color_form on pages.themes is 'primaryColor must be a colour such as #0f6b5c.';
comment on constraint themes_background_color_form on pages.themes is
  'backgroundColor must be a colour such as #ffffff.';
comment on constraint themes_text_color_form on pages.themes is 'textColor must be a colour such as #17212b.';
comment on constraint themes_font_family_form on pages.themes is
  'fontFamily must be names with commas between them, and no quotes.';
comment on constraint themes_corner_radius_in_range on pages.themes is 'cornerRadius must be from 0 to 40.';
