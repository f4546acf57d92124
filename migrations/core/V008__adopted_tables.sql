-- The org of a row that has no tenant. No org has this id, so no member sees such a row. It is not
-- null, so that it can be part of a key, and not the nil UUID, whose audit entries super admins read.
create function fence.nobody() returns uuid
language sql immutable parallel safe
return 'ffffffff-ffff-ffff-ffff-ffffffffffff'::uuid;

-- The nearest thing to this text that an org's slug may be, or else null.
create function fence.slug_of(wanted text) returns text
language sql immutable parallel safe
return (select slug from btrim(left(regexp_replace(lower(wanted) collate "C", '[^a-z0-9]+', '-', 'g'), 63), '-') as slug
        where slug not in ('', 'invites') and slug !~ '^[0-9a-f-]{36}$');

-- Columns that the database fills in, and that the API ignores in a body.
alter table fence.tables add server_columns name[] not null default '{}';

-- The whole key, of which key_column is the first part.
alter table fence.resources add key_columns name[];

-- What fence.declare_reference declares.
create table fence.declared_references (
  relation text not null,
  columns name[] not null,
  module text not null,
  parent text not null,
  parent_columns name[] not null,
  gives_sight boolean not null,
  is_tenant boolean not null,
  constraint declared_references_pkey primary key (relation, columns, parent)
);

-- What fence.share declares.
create table fence.shared_tables (
  relation text constraint shared_tables_pkey primary key,
  module text not null
);

-- What fence.keep_login declares.
create table fence.kept_logins (
  login name,
  module text,
  constraint kept_logins_pkey primary key (login, module)
);
