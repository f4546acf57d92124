-- Drafts and their versions. Only publishing carries anything from here to the site.
call fence.protect('pages.pages', secret_columns => '{compiled,role_ids,named_roles}', action_column => 'last_action');
call fence.declare_limit('pages', 'Pages that are not deleted.', 10000, 100);
call fence.meter('pages.pages', 'pages', $$(status <> 'deleted')::int$$);

create policy seen_theme on pages.pages as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('theme_id', theme_id is null or exists (
    select from pages.themes t where (t.org_id, t.id) = (pages.org_id, pages.theme_id))));

create policy read on pages.pages for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
create policy add on pages.pages for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('portal.create')));
create policy change on pages.pages for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('portal.edit')));

grant select on pages.pages to rowfence_staff;
grant insert (title, slug, blocks, variants, is_public, allowed_roles, required_permissions, is_home_page, theme_id),
      update (title, slug, blocks, variants, is_public, allowed_roles, required_permissions, is_home_page, theme_id)
on pages.pages to rowfence_staff_write;

-- A preview has no member, so 09_previews.sql reads any org's pages as rowfence_core.
create policy core on pages.pages for select to rowfence_core using (true);
grant select on pages.pages to rowfence_core;

create trigger seen_theme before update of theme_id on pages.pages for each row
  when (row_security_active('pages.pages'::regclass))
    execute function fence.require_seen('theme_id', 'pages.themes', 'id');

call fence.protect('pages.versions', audited => false, entity => 'page_version');
call fence.declare_limit('page_versions', 'Saved versions of all pages.', 500000, 2000);
call fence.declare_limit('page_bytes', 'Bytes in the saved versions of all pages.', 10::bigint << 30, 20 << 20);
call fence.meter('pages.versions', 'page_versions');
call fence.meter('pages.versions', 'page_bytes', 'size_bytes');
create policy read on pages.versions for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
grant select on pages.versions to rowfence_staff;

-- What an editor writes, as the API spells it.
create or replace function pages.content(page pages.pages) returns jsonb
language sql stable
return jsonb_build_object(
  'title', page.title, 'slug', page.slug, 'blocks', page.blocks, 'variants', page.variants, 'isPublic', page.is_public,
  'allowedRoles', page.allowed_roles, 'requiredPermissions', page.required_permissions, 'isHomePage', page.is_home_page,
    'themeId', page.theme_id);

-- These two are SECURITY DEFINER because an editor may name roles that they cannot list, and writes no version.

create or replace function pages.prepare_draft() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  roles jsonb := pages.role_names(new.org_id) || new.named_roles;
  guards_size bigint;
  in_use text;
begin
  if tg_op = 'UPDATE' then
    if pages.content(new) = pages.content(old) then
      return new;
    end if;
    perform fence.require_state('page', old.status, 'draft', 'published');
    new.version := old.version + 1;
    new.last_action := 'update';
  end if;
  if (new.blocks, new.variants) is distinct from (old.blocks, old.variants) then
    -- A page that is over the limit already can still be edited, as long as its guards do not grow.
    guards_size := pages.guards_size(new.blocks, new.variants);
    perform pages.demand(guards_size <= 100000 or guards_size <= pages.guards_size(old.blocks, old.variants), 'blocks',
      'must have at most 100,000 characters of guards, with those of the variants. A guard counts again for each '
      'block below its own');
    new.compiled := pages.compile(new.org_id, roles, new.blocks, new.variants);
  end if;
  if new.allowed_roles is distinct from old.allowed_roles then
    new.role_ids := pages.role_ids(roles, new.allowed_roles, 'allowedRoles');
  end if;
  in_use := concat(new.role_ids, jsonb_path_query_array(new.compiled, '$[*].guards[*].roles'));
  new.named_roles := new.named_roles || coalesce(
    (select jsonb_object_agg(key, value) from jsonb_each_text(roles) where strpos(in_use, value) > 0), '{}');
  perform pages.check_permissions(new.required_permissions, 'requiredPermissions');
  if new.is_home_page and old.is_home_page is not true then
    new.is_displaced_home := false;
    update pages.pages set is_home_page = false, is_displaced_home = true
    where org_id = new.org_id and is_home_page and status <> 'deleted';
  end if;
  return new;
end
$$;
create trigger prepare before insert or update on pages.pages for each row execute function pages.prepare_draft();

create or replace function pages.keep_version() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if new.version is distinct from old.version then
    insert into pages.versions (org_id, page_id, version, title, content, author_id)
    values (new.org_id, new.id, new.version, new.title, pages.content(new), fence.member_id());
    delete from pages.approvals where page_id = new.id;
  end if;
  return null;
end
$$;
create trigger keep_version after insert or update on pages.pages for each row execute function pages.keep_version();

create or replace view pages.page_list with (security_invoker) as
select org_id, id, title, slug, blocks, variants, is_public, allowed_roles, required_permissions,
  is_home_page, theme_id,
       status, version, published_version, published_at, created_at, updated_at
from pages.pages where status <> 'deleted';

create or replace view pages.deleted_pages with (security_invoker) as
select org_id, id, title, slug, version, updated_at from pages.pages where status = 'deleted';

grant select on pages.page_list, pages.deleted_pages to rowfence_staff;

-- The rest run as the caller.

create or replace function pages.version_content(page uuid, wanted int, field text) returns jsonb
language plpgsql stable as $$
begin
  perform fence.fail_unseen() where not exists (select from pages.page_list where id = page);
  perform fence.check_reference(field, exists (select from pages.versions where (page_id, version) = (page, wanted)));
  return (select content from pages.versions where (page_id, version) = (page, wanted));
end
$$;

create or replace function pages.list_versions(page uuid)
  returns table (version int, title text, author_id uuid, created_at timestamptz)
language sql stable as $$
  select fence.require('portal.view');
  select fence.fail_unseen() where not exists (select from pages.page_list where id = page);
  select version, title, author_id, created_at from pages.versions where page_id = page
    order by version desc limit 1000;
$$;
comment on function pages.list_versions is
  'The newest 1,000 versions. /portal/versions has them all, with their contents.';

-- Without its settings, the page keeps its address, and opens to nobody new.
create or replace function pages.roll_back(page uuid, version int, with_settings boolean default false) returns void
language plpgsql as $$
declare
  past jsonb;
  v pages.pages;
  present record;
  roles text[];
begin
  perform fence.require('portal.edit');
  select jsonb_object_agg(lower(regexp_replace(key, '([A-Z])', '_\1', 'g')), value) into past
    from jsonb_each(pages.version_content(page, version, 'version'));
  v := jsonb_populate_record(v, past);
  if with_settings is not true then
    select * into present from pages.page_list where id = page;
    roles := array(select unnest(v.allowed_roles) intersect select unnest(present.allowed_roles) order by 1);
    v.slug := present.slug;
    v.is_home_page := present.is_home_page;
    v.is_public := v.is_public and present.is_public;
    v.allowed_roles := coalesce(nullif(roles, '{}'), nullif(present.allowed_roles, '{}'), v.allowed_roles);
    v.required_permissions := array(
      select distinct unnest(v.required_permissions || present.required_permissions) order by 1);
  end if;
  update pages.pages p
  set (title, slug, blocks, variants, is_public, allowed_roles, required_permissions, is_home_page, theme_id)
    = (v.title, v.slug, v.blocks, v.variants, v.is_public, v.allowed_roles, v.required_permissions, v.is_home_page,
      (select id from pages.themes where id = v.theme_id))
  where p.id = page;
end
$$;
comment on function pages.roll_back is
  'Save an earlier version as the newest draft. Its slug, isHomePage and any wider audience need withSettings.';

-- A block is known by its id if it has one, and otherwise by its place.
create or replace function pages.keyed_blocks(blocks jsonb) returns table (key text, path int[], block jsonb)
language sql immutable as $$
  select coalesce('id ' || (block ->> 'id'), path::text), path, block - 'children' from pages.flatten(blocks);
$$;

create or replace function pages.compare(page uuid, "from" int, "to" int, out fields json, out blocks json)
language plpgsql stable as $$
declare
  before jsonb;
  after jsonb;
begin
  perform fence.require('portal.view');
  before := pages.version_content(page, "from", 'from');
  after := pages.version_content(page, "to", 'to');
  fields := array_to_json(array(
    select json_build_object('field', key, 'from', before -> key, 'to', value) from jsonb_each(after - 'blocks')
      where value <> before -> key));
  blocks := array_to_json(array(
    select json_build_object('path', coalesce(b.path, a.path), 'from', a.block, 'to', b.block,
      'change', case when a.key is null then 'added' when b.key is null then 'removed' when a.block <> b.block then
        'changed' else 'moved' end)
    from pages.keyed_blocks(before -> 'blocks') a full join pages.keyed_blocks(after -> 'blocks') b on a.key = b.key
    where (a.path, a.block) is distinct from (b.path, b.block) order by coalesce(b.path, a.path)));
end
$$;
comment on function pages.compare is 'What differs between two versions, by field and by block.';

grant execute on function pages.version_content, pages.list_versions, pages.compare, pages.keyed_blocks, pages.flatten
  to rowfence_staff;
grant execute on function pages.roll_back to rowfence_staff_write;

call fence.expose('pages.page_list', 'staff', '/portal/pages', base => 'pages.pages');
call fence.expose('pages.deleted_pages', 'staff', '/portal/deleted-pages', base => 'pages.pages', verbs => '{read}');
call fence.expose('pages.versions', 'staff', '/portal/versions');
call fence.expose_action('pages.list_versions', 'staff', '/portal/pages', 'versions', method => 'GET');
call fence.expose_action('pages.compare', 'staff', '/portal/pages', 'compare', method => 'GET');
call fence.expose_action('pages.roll_back', 'staff', '/portal/pages', 'rollback');

comment on table pages.pages is 'The draft of a page.';
comment on column pages.pages.is_displaced_home is
  'Whether it lost isHomePage only because another draft was given it.';
comment on view pages.page_list is 'The draft of a page. The site shows the version that was last published.';
comment on view pages.deleted_pages is 'A page that can be restored.';
comment on table pages.versions is 'One save of a page.';
comment on column pages.versions.size_bytes is 'What it counts against the limit page_bytes.';
comment on constraint pages_title_given on pages.pages is 'title must not be blank.';
comment on constraint pages_slug_form on pages.pages is
  'slug must be lowercase letters and digits, with single hyphens between.';
