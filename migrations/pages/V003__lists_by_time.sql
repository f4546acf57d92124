-- For sort=-createdAt.
-- For the condition, see the core's migration of this name.
create index pages_by_time on pages.pages (org_id, created_at, id) where created_at >= '-infinity';
create index versions_by_time on pages.versions (org_id, created_at, id) where created_at >= '-infinity';
create index approvals_by_time on pages.approvals (org_id, created_at, id) where created_at >= '-infinity';
create index previews_by_time on pages.previews (org_id, created_at, id) where created_at >= '-infinity';
create index submissions_by_time on pages.submissions (org_id, created_at, id) where created_at >= '-infinity';
create index themes_by_time on pages.themes (org_id, created_at, id) where created_at >= '-infinity';
create index data_sources_by_time on pages.data_sources (org_id, created_at, id) where created_at >= '-infinity';
