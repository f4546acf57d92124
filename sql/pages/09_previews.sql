-- Preview tokens, each of which shows one page's draft to whoever holds it.
call fence.protect('pages.previews', secret_columns => '{hash}');

create policy read on pages.previews for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
create policy remove on pages.previews for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('portal.edit')));
grant select on pages.previews to rowfence_staff;
grant delete on pages.previews to rowfence_staff_write;

create or replace view pages.preview_list with (security_invoker) as
select org_id, id, page_id, member_id, expires_at, created_at from pages.previews;
grant select on pages.preview_list to rowfence_staff;

-- It issues a credential, so it is the auth login's, and SECURITY DEFINER. It needs portal.view too,
-- since the token would show the draft to its maker.
create or replace function pages.create_preview(
  page uuid, inout expires_at timestamptz default now() + interval '7 days', out id uuid, out token text, out path text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('portal.edit'), fence.require('portal.view'), pages.own_page(page);
  perform pages.demand(expires_at > now() and expires_at <= now() + interval '90 days', 'expiresAt',
    'must be within the next 90 days');
  token := 'rf_preview_' || replace(gen_random_uuid()::text || gen_random_uuid(), '-', '');
  path := '/previews/' || token;
  insert into pages.previews as p (page_id, member_id, hash, expires_at)
  values (page, fence.member_id(),
    encode(sha256(convert_to(encode(sha256(convert_to(token, 'UTF8')), 'hex'), 'UTF8')), 'hex'), expires_at)
  returning p.id into id;
end
$$;
comment on function pages.create_preview is
  'Make a link that shows this draft to anyone, by default for 7 days. Its token is shown once.';
grant execute on function pages.create_preview to rowfence_auth;

create policy core on pages.previews for select to rowfence_core using (true);
grant select on pages.previews to rowfence_core;

set local role rowfence_core;

-- The draft as a guest would see it, in the form of pages.show. It redeems a credential before there
-- is a member, so it is the auth login's, and SECURITY DEFINER.
-- Owner: rowfence_core.
create or replace function pages.show_preview(proof text, variant text) returns json
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select json_build_object(
    'id', p.id, 'org_id', p.org_id, 'title', p.title, 'slug', p.slug, 'site_name', o.name, 'variant', variant,
    'theme', (select to_json(t.*) from pages.themes t
      where t.org_id = p.org_id and (t.id = p.theme_id or p.theme_id is null and is_default)),
    'blocks', array(select json_build_object('depth', cardinality(path), 'type', type, 'props', props)
                    from jsonb_to_recordset(p.compiled) as b (variant text, path int[], type text, props jsonb,
                      guards jsonb)
                    where b.variant = show_preview.variant and guards = '[]' order by path))
  from pages.previews v
  join pages.pages p on (p.org_id, p.id) = (v.org_id, v.page_id) and p.status <> 'deleted'
  join core.orgs o on o.id = p.org_id and o.status = 'active'
  join core.members m on (m.org_id, m.id) = (v.org_id, v.member_id) and m.status = 'active'
  join core.users u on u.id = m.user_id and u.status = 'active'
    and (u.has_second_factor or not o.requires_second_factor)
  where v.hash = encode(fence.hash_proof(proof), 'hex') and v.expires_at > now();
$$;
grant execute on function pages.show_preview to rowfence_auth;

set local role rowfence_owner;

call fence.expose('pages.preview_list', 'staff', '/portal/previews', base => 'pages.previews');
call fence.expose_function('pages.create_preview', 'staff', 'POST', '/portal/pages/{id}/previews', creates => true,
  issues_credential => true);

comment on table pages.previews is 'A link that shows one draft.';
comment on view pages.preview_list is 'A link that shows one draft. Deleting it revokes it.';
