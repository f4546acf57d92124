-- Whoever holds a sync key can give any member any loan, so each sync says whose key it was, and for whom.
alter table lending.report_syncs
  add member_name varchar(200),
  add key_maker_id uuid,
  add key_maker_name varchar(200);
