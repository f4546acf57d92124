-- Data sources for table and list blocks. A source's headers are its secrets: no audience can read them.
call fence.protect('pages.data_sources', entity => 'datasource');

create policy read on pages.data_sources for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with_any('portal.view', 'portal.datasource.edit')));
create policy add on pages.data_sources for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('portal.datasource.edit')));
create policy change on pages.data_sources for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('portal.datasource.edit')));
create policy remove on pages.data_sources for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('portal.datasource.edit')));

grant select on pages.data_sources to rowfence_staff;
grant insert (name, resource, url, rows_path, headers), update (name, resource, url, rows_path, headers), delete
on pages.data_sources to rowfence_staff_write;

call fence.seal('pages.data_source_secrets', holds_secrets => true);
create policy own_org on pages.data_source_secrets to rowfence_owner using (org_id = (select * from fence.my_org_id()));

-- SECURITY DEFINER to store the secret headers. Changing the URL clears the old ones, or they could be sent
-- to the new host.
create or replace function pages.prepare_source() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform pages.demand(new.resource is null or new.resource ~ '^[!-~]+$' and new.resource !~ '#' and exists (
    select from fence.resources r join fence.audiences a on a.name = r.audience
    where r.path = split_part(new.resource, '?', 1) and a.kind in ('staff', 'party', 'member')),
    'resource', 'must be a list of this API, such as /customer-portal/orders?status=booked');
  if new.headers is not null or new.url is distinct from old.url then
    new.headers := coalesce(new.headers, '{}');
    perform pages.demand(jsonb_typeof(new.headers) = 'object' and length(new.headers::text) <= 8192, 'headers',
      'must be an object of at most 8 KiB');
    perform pages.demand(key ~ '^[A-Za-z0-9-]+$'
      and lower(key) not in ('host', 'content-length', 'transfer-encoding', 'connection')
                         and jsonb_typeof(value) = 'string' and value #>> '{}' ~ '^[ -~]*$', 'headers',
                           'must map header names to one line of ASCII each')
    from jsonb_each(new.headers);
    insert into pages.data_source_secrets values (new.org_id, new.id, new.headers)
      on conflict (org_id, id) do update set headers = excluded.headers;
    new.header_names := array(select jsonb_object_keys(new.headers));
    new.headers_set_at := now();
    new.headers := null;
  end if;
  return new;
end
$$;
create trigger prepare before insert or update on pages.data_sources for each row
  execute function pages.prepare_source();

-- SECURITY DEFINER because staff do not read the site, and the writer need not be able to read drafts.
create or replace function pages.keep_used_source() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  use jsonb := jsonb_build_object('dataSourceId', old.id);
begin
  perform fence.confirm_org(old.org_id);
  perform fence.fail(409, 'in_use', 'A page uses this data source. Take its block out, and publish the page, first.')
  where exists (select from pages.live_blocks where props @> use) or exists (
    select from pages.pages
    where status <> 'deleted' and compiled @> jsonb_build_array(jsonb_build_object('props', use)));
  return old;
end
$$;
create trigger keep_used before delete on pages.data_sources for each row
  when (current_user not in ('rowfence_owner', 'rowfence_core')) execute function pages.keep_used_source();
call fence.declare_revealed('pages.keep_used_source', 'pages.pages', 'Whether a draft uses the source.');
call fence.declare_revealed('pages.keep_used_source', 'pages.live_blocks', 'Whether the site uses the source.');

create or replace view pages.data_source_list with (security_invoker) as
select org_id, id, name, resource, url, rows_path, header_names, created_at, updated_at from pages.data_sources;
grant select on pages.data_source_list to rowfence_staff;

create policy core on pages.data_sources for select to rowfence_core using (true);
create policy core on pages.data_source_secrets for select to rowfence_core using (true);
grant select on pages.data_sources, pages.data_source_secrets to rowfence_core;

set local role rowfence_core;

-- For the server, once the policies have shown a viewer a block with this source. It gives out
-- credentials, so it is the auth login's, and SECURITY DEFINER. A draft gets no source that has secrets,
-- or an editor could show the world what they open, with nobody's approval.
-- Owner: rowfence_core.
create or replace function pages.open_source(org uuid, source uuid, is_published boolean default true) returns json
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select json_build_object('resource', resource, 'url', url, 'rows_path', rows_path, 'headers',
    coalesce(secrets.headers, '{}'), 'tenant', core.share_of(org))
  from pages.data_sources left join pages.data_source_secrets secrets using (org_id, id)
  where (org_id, id) = (org, source)
    and (is_published or resource is not null or coalesce(secrets.headers, '{}') = '{}');
$$;
grant execute on function pages.open_source to rowfence_auth;

set local role rowfence_owner;

call fence.expose('pages.data_source_list', 'staff', '/portal/data-sources', base => 'pages.data_sources');
call fence.offer_when('/portal/data-sources', '{delete}', $$not exists (
  select from pages.pages p where p.org_id = t.org_id and p.status <> 'deleted'
    and p.compiled @> jsonb_build_array(jsonb_build_object('props', jsonb_build_object('dataSourceId', t.id))))$$);

comment on table pages.data_sources is 'Where a table or a list block gets its rows.';
comment on view pages.data_source_list is 'Where a table or a list block gets its rows.';
comment on column pages.data_sources.headers is 'Sent with each fetch, and never shown again. A new url clears them.';
comment on constraint data_sources_name_given on pages.data_sources is 'name must not be blank.';
comment on constraint data_sources_one_kind on pages.data_sources is 'Give resource or url, and not both.';
comment on constraint data_sources_url_form on pages.data_sources is
  'url must be an http or https URL with no user or password in it.';
