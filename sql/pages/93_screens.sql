-- The composer has screens of its own, and leaves themes and data sources to the workspace.
do $$
declare
  name text;
begin
  foreach name in array '{pages, versions, approvals, approval-steps, previews, submissions, theme, roles}'::text[]
  loop
    call fence.declare_screen('/portal/' || name, is_in_menu => false);
  end loop;
  foreach name in array '{primaryColor, backgroundColor, textColor}'::text[] loop
    call fence.describe_field('/portal/themes', name, '{"x-input": "color"}');
  end loop;
end
$$;
call fence.declare_screen('/portal/deleted-pages', is_in_menu => false);
call fence.declare_screen('/portal/themes', columns => '{is_default, primary_color, font_family}', sort => 'name',
  menu_position => 1, description => 'The look of the site. The default one also colours these screens.');
call fence.declare_screen('/portal/themes/{id}/set-default', 'Make default');
call fence.declare_screen('/portal/data-sources', columns => '{resource, url}', sort => 'name', menu_position => 2);
