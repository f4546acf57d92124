-- For sort=-createdAt.
-- For the condition, see the core's migration of this name.
create index loans_by_time on lending.loans (org_id, created_at, id) where created_at >= '-infinity';
create index leads_by_time on lending.leads (org_id, created_at, id) where created_at >= '-infinity';
create index borrowers_by_time on lending.borrowers (org_id, created_at, id) where created_at >= '-infinity';
create index rate_locks_by_time on lending.rate_locks (org_id, created_at, id) where created_at >= '-infinity';
create index credit_orders_by_time on lending.credit_orders (org_id, created_at, id) where created_at >= '-infinity';
create index history_by_time on lending.history (org_id, created_at, id) where created_at >= '-infinity';
create index sync_requests_by_time on lending.sync_requests (org_id, created_at, id) where created_at >= '-infinity';
create index reports_by_time on lending.reports (org_id, created_at, id) where created_at >= '-infinity';
create index report_syncs_by_time on lending.report_syncs (org_id, created_at, id) where created_at >= '-infinity';
