-- What a module allows on purpose, which `check` or `verify` would otherwise report.
create table fence.waivers (
  -- A table, a function's signature, or a permission.
  object text not null,
  kind text not null constraint waivers_kind_known
    check (kind in ('read', 'create', 'change', 'delete', 'call', 'reveal', 'write', 'use')),
  -- The audience for a table's verb, the table that a function reveals, a writable column, or what uses a permission.
  subject text not null,
  module text not null,
  meaning text not null,
  rule text,
  constraint waivers_pkey primary key (object, kind, subject, module, meaning)
);

-- Queries for the values that `verify` cannot guess, for a table's row or a function's arguments.
create table fence.fixtures (
  object text constraint fixtures_pkey primary key,
  module text not null,
  query text not null
);

-- A transaction that acts as a member for a test has a row here, which keeps it from committing.
create table fence.test_transactions (id xid8 constraint test_transactions_pkey primary key, login name not null);
