create schema notes;

create table notes.notes (
  org_id uuid not null constraint notes_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  body varchar(2000) not null,
  constraint notes_pkey primary key (org_id, id)
);
