-- A session's own statement timeout starts before the identity is bound, and then stays in force. So a server that
-- sends an eighth value is refused in such a session, and sets its caller in a statement of its own instead.
-- Constraints run in the order of their names, so this one sees the session's value.
alter domain fence.identity add constraint identity_ahead_of_timeout
  check (value[8] is null or current_setting('statement_timeout') = '0');

-- For a service that takes no password as a SCRAM verifier.
alter table core.settings add plain_passwords boolean not null default false;

-- What modules add to the OpenAPI document.
create table fence.annotations (
  kind text not null constraint annotations_kind_known check (kind in ('example', 'schema', 'field')),
  target text not null,
  -- Empty unless the kind is `field`.
  field text not null,
  module text not null,
  -- Not jsonb, which would reorder the keys.
  value json not null,
  constraint annotations_pkey primary key (kind, target, field)
);
