alter table core.teams add managers_see boolean not null default false;
alter table core.team_members add shows_records boolean not null default false;

-- The tables of per-record grants that follow teams.
create table fence.grant_tables (
  relation text constraint grant_tables_pkey primary key,
  module text not null,
  record_column name not null,
  -- What its records are called, such as invoices.
  noun text not null
);
