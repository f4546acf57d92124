-- Approving, publishing and deleting. The actions are SECURITY DEFINER because no audience writes a
-- status, an approval or the site.
call fence.protect('pages.approval_steps');
call fence.protect('pages.approvals');

create policy read on pages.approval_steps for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with_any('portal.view', 'roles.manage')));
create policy read on pages.approvals for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('portal.view')));
grant select on pages.approval_steps, pages.approvals to rowfence_staff;

-- Locks and returns the page. A deleted page counts as not found, unless the last argument allows it.
create or replace function pages.own_page(page uuid, even_deleted boolean default false) returns pages.pages
language plpgsql as $$
declare
  target pages.pages;
begin
  select * into target from pages.pages where id = page and org_id = fence.org_as('staff')
    and (even_deleted or status <> 'deleted') for no key update;
  perform fence.fail_unseen() where not found;
  return target;
end
$$;

create or replace function pages.next_step(page uuid)
  returns table (id uuid, "position" int, role_id uuid, role_name text)
language sql stable as $$
  select s.id, s.position, s.role_id, r.name from pages.approval_steps s
    join core.roles r on (r.org_id, r.id) = (s.org_id, s.role_id)
  where not exists (select from pages.approvals a where (a.page_id, a.step_id) = (page, s.id))
    order by s.position limit 1;
$$;

-- It needs roles.manage, or whoever publishes could do away with their own reviewers.
create or replace function pages.set_approval_steps(role_ids uuid[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('roles.manage'), fence.require_audience('staff');
  perform core.lock_org(fence.org_id()),
    pages.demand(cardinality(role_ids) <= 10, 'roleIds', 'must have at most 10 steps');
  perform fence.check_reference('role_ids', role_ids <@ array(select id from core.roles where audience = 'staff'));
  delete from pages.approval_steps;
  insert into pages.approval_steps (position, role_id) select n, role
    from unnest(role_ids) with ordinality as steps (role, n);
end
$$;
comment on function pages.set_approval_steps is
  'Replace the chain of approval: a role for each step, in order. An empty one needs no approval.';

create or replace function pages.approve(page uuid, version int default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  member uuid := fence.member_id();
  target pages.pages;
  step record;
begin
  perform fence.require('portal.view');
  target := pages.own_page(page);
  select * into step from pages.next_step(page);
  if not found then
    perform fence.fail(409, 'wrong_state', 'The page needs no more approval.');
  elsif version <> target.version then
    perform fence.fail(409, 'wrong_state', format('The page is at version %s now.', target.version), 'version');
  elsif not exists (select from core.member_roles where (member_id, role_id) = (member, step.role_id)) then
    perform fence.fail(403, 'wrong_role', format('Step %s is for the role %s.', step.position, step.role_name));
  elsif exists (select from pages.versions v where page_id = page and v.version > coalesce(target.published_version, 0)
    and author_id = member) then
    perform fence.fail(403, 'own_change', 'An author cannot approve their own change.');
  elsif exists (select from pages.approvals where (page_id, approver_id) = (page, member)) then
    perform fence.fail(403, 'already_approved', 'Each step needs another person.');
  end if;
  insert into pages.approvals (page_id, version, step_id, approver_id) values (page, target.version, step.id, member);
end
$$;
comment on function pages.approve is 'Approve the next step. With version, only if the draft is still that one.';

create or replace function pages.publish(page uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  draft pages.pages;
begin
  perform fence.require('portal.publish');
  draft := pages.own_page(page);
  perform fence.fail(409, 'approval_required',
    format('The page awaits approval at step %s, by the role %s.', "position", role_name)) from pages.next_step(page);

  -- Another draft's claim counts only once that is published.
  draft.is_home_page := draft.is_home_page or exists (select from pages.live_pages where id = page and is_home_page)
    and (draft.is_displaced_home or exists (select from pages.pages where is_home_page and status <> 'deleted'));
  delete from pages.live_pages where id = page;
  update pages.live_pages set is_home_page = false where is_home_page and draft.is_home_page;
  insert into pages.live_pages (id, title, slug, is_public, role_ids, required_permissions, is_home_page, theme_id,
    weights, site_name)
  select page, draft.title, draft.slug, draft.is_public, draft.role_ids, draft.required_permissions, draft.is_home_page,
    draft.theme_id,
         (select coalesce(jsonb_agg(variant - 'blocks'), '[]')
           from jsonb_array_elements(draft.variants) as variant), name
  from core.orgs where id = draft.org_id;
  insert into pages.live_blocks (org_id, page_id, variant, path, type, props, guards)
  select draft.org_id, page, variant, path, type, props, guards
    from jsonb_populate_recordset(null::pages.live_blocks, draft.compiled);
  update pages.pages set status = 'published', published_version = version, published_at = now(),
    last_action = 'publish' where id = page;
end
$$;
comment on function pages.publish is 'Put the draft on the site.';

create or replace function pages.unpublish(page uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('portal.publish');
  select fence.require_state('page', status, 'published') from pages.own_page(page);
  delete from pages.live_pages where id = page;
  update pages.pages set status = 'draft', last_action = 'unpublish' where id = page;
$$;
comment on function pages.unpublish is 'Take the page off the site.';

create or replace function pages.delete_page(page uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('portal.delete');
  select pages.own_page(page);
  delete from pages.live_pages where id = page;
  delete from pages.previews where page_id = page;
  update pages.pages set status = 'deleted', last_action = 'delete' where id = page;
$$;
comment on function pages.delete_page is 'Take the page off the site and out of the list. It can be restored.';

create or replace function pages.restore_page(page uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('portal.delete');
  select fence.require_state('page', status, 'deleted') from pages.own_page(page, even_deleted => true);
  update pages.pages set is_home_page = false, is_displaced_home = true
    where is_home_page and status <> 'deleted' and (select is_home_page from pages.pages where id = page);
  update pages.pages set status = 'draft', last_action = 'restore' where id = page;
$$;
comment on function pages.restore_page is 'Bring a deleted page back, as a draft.';

grant execute on function pages.set_approval_steps, pages.approve, pages.publish, pages.unpublish, pages.delete_page,
  pages.restore_page
to rowfence_staff_write;

call fence.expose('pages.approval_steps', 'staff', '/portal/approval-steps', sort => 'position');
call fence.expose('pages.approvals', 'staff', '/portal/approvals');
call fence.expose_function('pages.set_approval_steps', 'staff', 'PUT', '/portal/approval-steps');
call fence.expose_action('pages.approve', 'staff', '/portal/pages', 'approve');
call fence.expose_action('pages.publish', 'staff', '/portal/pages', 'publish');
call fence.expose_action('pages.unpublish', 'staff', '/portal/pages', 'unpublish');
call fence.expose_action('pages.restore_page', 'staff', '/portal/pages', 'restore');
call fence.expose_function('pages.delete_page', 'staff', 'DELETE', '/portal/pages/{id}');
call fence.offer_when('/portal/pages', '{publish}', $$not exists (
  select from pages.approval_steps s
  where not exists (select from pages.approvals a where (a.page_id, a.step_id) = (t.id, s.id)))$$);
call fence.offer_when('/portal/pages', '{approve}', $$
  (select s.role_id from pages.approval_steps s
   where not exists (select from pages.approvals a where (a.page_id, a.step_id) = (t.id, s.id))
   order by s.position limit 1) in (select role_id from core.member_roles where member_id = (select fence.member_id()))
  and not exists (select from pages.approvals a where (a.page_id, a.approver_id) = (t.id, (select fence.member_id())))
  and not exists (select from pages.versions v where (v.page_id, v.author_id) = (t.id, (select fence.member_id()))
                  and v.version > coalesce(t.published_version, 0))$$);

comment on table pages.approval_steps is 'One step of the approval that a page needs before it is published.';
comment on table pages.approvals is 'One step''s approval of a page''s current draft.';
