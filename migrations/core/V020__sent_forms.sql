create table core.sent_forms (
  digest bytea constraint sent_forms_pkey primary key,
  -- The headers of the redirect that a repeat gets. Null while the first is under way.
  answer jsonb,
  expires_at timestamptz not null
);
