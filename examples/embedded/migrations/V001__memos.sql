create schema memos;

create table memos.memos (
  org_id uuid not null constraint memos_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  body varchar(2000) not null,
  constraint memos_pkey primary key (org_id, id)
);
