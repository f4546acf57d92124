-- What `rowfence verify` holds the site's policies to. The guest role has no org of its own.
call fence.claim('pages.live_pages', 'guest', 'public ones, and those of the viewer''s org whose permissions they hold',
  't.is_public or t.org_id = caller.org_id and caller.member_id is not null and t.required_permissions <@ '
    'caller.permissions');
call fence.claim('pages.live_blocks', 'guest', 'those of a public page, or of the viewer''s org', $$
  t.org_id = caller.org_id and caller.member_id is not null
  or exists (select from pages.live_pages p where (p.org_id, p.id) = (t.org_id, t.page_id) and is_public)$$);
call fence.claim('pages.live_blocks', 'guest', 'none that needs a permission which the viewer lacks',
  'to_jsonb(caller.permissions) @> jsonb_path_query_array(t.guards, ''$[*].permissions[*]'')');
call fence.claim('pages.themes', 'guest', 'those that the site uses',
  't.is_default or (t.org_id, t.id) in (select org_id, theme_id from pages.live_pages)');

do $$
declare
  relation regclass;
begin
  foreach relation in array '{pages.events, pages.submissions}'::regclass[] loop
    call fence.claim(relation, 'guest', 'for a public page, or one of the viewer''s org', $rule$
      t.org_id = caller.org_id
        or exists (select from pages.live_pages p where (p.org_id, p.id) = (t.org_id, t.page_id) and is_public)
    $rule$, verb => 'create');
  end loop;
end
$$;

call fence.use_permission('roles.manage', 'The steps of approval are roles, so whoever manages roles sets them.');
call fence.use_permission('portal.view', 'The step''s role decides who approves.', 'pages.approve');

call fence.declare_fixture('pages.live_blocks', $$
  select 'control' as variant, 'form' as type, '{"fields": [{"name": "email", "type": "email"}]}' as props,
    case when exists (select from pages.live_blocks) then '[{"permissions": ["portal.view"]}]' else '[]' end as guards
$$);
call fence.declare_fixture('pages.submissions', $$
  select page_id, variant, null as form, '{}' as data from pages.live_blocks
  where page_id in (select page_id from pages.live_blocks group by 1 having count(*) = 1)
$$);
