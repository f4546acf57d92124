-- For a sort by time and for a range of times. Entries arrive in this order, so it is cheap to keep.
create index audit_log_by_time on core.audit_log (org_id, created_at, id);
