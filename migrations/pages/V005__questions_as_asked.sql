alter table pages.submissions add questions jsonb;
