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

-- For each audience, the function that gives it the label of a row that it may not read.
create table fence.labels (
  relation text not null,
  audience text not null,
  module text not null,
  function text not null,
  key_column name not null,
  constraint labels_pkey primary key (relation, audience)
);

-- When a record's verb or action is worth offering. It is a hint, and decides nothing.
create table fence.hints (
  path text not null,
  action text not null,
  module text not null,
  condition text not null,
  constraint hints_pkey primary key (path, action)
);

-- The functions that no batch may call.
create table fence.lone_functions (signature text constraint lone_functions_pkey primary key, module text not null);
