-- The composer's own preview. It hides blocks as the site would, from someone who may read the whole draft anyway.

-- SECURITY DEFINER because an editor names roles that they cannot list.
create or replace function pages.role_choices() returns table (id uuid, name text, display_name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('portal.view');
  select id, name, display_name from core.roles where org_id = fence.org_id() order by display_name, id;
$$;
comment on function pages.role_choices is 'The roles that a page or a block can be kept for.';

-- In the form of pages.show, with `is_open` for whether the page itself would open. `viewer` is guest, member, or a
-- role's id for a member with that role alone and no attributes. With `everyone`, or for an earlier `version`, no block
-- is hidden. SECURITY DEFINER to read the role's permissions.
create or replace function pages.show_draft(page uuid, viewer text, variant text, version int default null) returns json
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  draft pages.pages;
  content jsonb;
  who jsonb := '{}';
begin
  perform fence.require_audience('staff'), fence.require('portal.view');
  select * into draft from pages.pages p where (p.org_id, p.id) = (fence.org_id(), page) and p.status <> 'deleted';
  perform fence.fail_unseen() where not found;
  content := case when version is null then pages.content(draft)
                  else pages.version_content(page, version, 'version') end;
  if viewer = 'everyone' or version is not null then
    who := null;
  elsif viewer = 'member' then
    who := jsonb_build_object('roles', '[]'::jsonb, 'permissions', '[]'::jsonb);
  elsif viewer is distinct from 'guest' then
    select jsonb_build_object('roles', array[r.id], 'permissions', r.permissions) into who
    from core.roles r where (r.org_id, r.id::text) = (draft.org_id, viewer);
    perform fence.check_reference('viewer', found);
  end if;
  if who <> '{}' then
    who := who || jsonb_build_object('user', fence.user_id(), 'org', draft.org_id, 'attributes', '{}'::jsonb);
  end if;
  return json_build_object(
    'id', page, 'org_id', draft.org_id, 'title', content -> 'title', 'slug', content -> 'slug', 'variant', variant,
    'site_name', (select name from core.orgs where id = draft.org_id),
    'is_open', who is null
      or pages.opens(draft.org_id, draft.is_public, draft.role_ids, draft.required_permissions, who),
    'theme', (select to_json(t.*) from pages.themes t
      where t.org_id = draft.org_id and coalesce(t.id::text = content ->> 'themeId', t.is_default)),
    'blocks', case when version is null then array(
        select json_build_object('depth', cardinality(b.path), 'type', b.type, 'props', b.props)
        from jsonb_to_recordset(draft.compiled) as b (variant text, path int[], type text, props jsonb, guards jsonb)
        where b.variant = show_draft.variant and (who is null or pages.passes(draft.org_id, b.guards, who))
        order by b.path)
      else array(
        select json_build_object('depth', cardinality(b.path), 'type', b.block -> 'type',
          'props', coalesce(jsonb_strip_nulls(b.block) -> 'props', '{}'))
        from pages.flatten(content -> 'blocks') b order by b.path) end);
end
$$;

grant execute on function pages.role_choices, pages.show_draft to rowfence_staff;
call fence.declare_revealed('pages.role_choices', 'core.roles', 'The names of the org''s roles.');
call fence.declare_revealed('pages.show_draft', 'core.roles', 'Whether a role passes a draft''s guards.');
call fence.expose_function('pages.role_choices', 'staff', 'GET', '/portal/roles');
