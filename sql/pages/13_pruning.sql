-- Frees room under the limits on pages and versions. Both are SECURITY DEFINER because no audience deletes either.

-- It keeps the published version too, and each author's latest since then, by which pages.approve knows them.
create or replace function pages.prune_versions(page uuid, keep int default 1, out removed int)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target pages.pages;
begin
  perform fence.require('portal.delete');
  target := pages.own_page(page);
  perform pages.demand(keep >= 1, 'keep', 'must be at least 1');
  delete from pages.versions
  where page_id = page and version <= target.version - keep and version is distinct from target.published_version
    and version not in (select max(version) from pages.versions
                        where page_id = page and version > coalesce(target.published_version, 0) group by author_id);
  get diagnostics removed = row_count;
end
$$;
comment on function pages.prune_versions is
  'Delete all but the newest versions. The published one stays, and so does each author''s latest since then.';

create or replace function pages.purge_page(page uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('portal.delete');
  select fence.require_state('page', status, 'deleted') from pages.own_page(page, even_deleted => true);
  delete from pages.pages where id = page;
$$;
comment on function pages.purge_page is
  'Remove a deleted page for good, with its versions. It must have no submission.';

grant execute on function pages.prune_versions, pages.purge_page to rowfence_staff_write;
call fence.expose_action('pages.prune_versions', 'staff', '/portal/pages', 'versions', method => 'DELETE');
call fence.expose_function('pages.purge_page', 'staff', 'DELETE', '/portal/deleted-pages/{id}');
call fence.offer_when('/portal/deleted-pages', '{delete}',
  'not exists (select from pages.submissions s where (s.org_id, s.page_id) = (t.org_id, t.id))');
