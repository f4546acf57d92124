call fence.declare_permission('portal.view', 'See drafts, versions, themes, data sources, submissions and analytics.');
call fence.declare_permission('portal.create', 'Create pages.');
call fence.declare_permission('portal.edit', 'Change and roll back drafts, and share previews of them.');
call fence.declare_permission('portal.publish', 'Publish and unpublish pages.');
call fence.declare_permission('portal.delete', 'Delete and restore pages, and delete submissions.');
call fence.declare_permission('portal.theme.edit', 'Create, change and delete themes, and choose the default.');
call fence.declare_permission('portal.datasource.edit', 'Create, change and delete data sources.');

-- The core's Administrator holds them all.
call fence.declare_role('content_editor', 'Content Editor', 'Writes drafts, and cannot publish.',
  '{portal.view, portal.create, portal.edit}');
call fence.declare_role('technician', 'Technician', 'Holds no permission, and may be given some directly.', '{}');

grant usage on schema pages to rowfence_any;
grant create on schema pages to rowfence_core;
