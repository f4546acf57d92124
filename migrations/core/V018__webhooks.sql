create table core.webhooks (
  org_id uuid not null constraint webhooks_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  member_id uuid not null,
  key_id uuid,
  url varchar(2000) not null constraint webhooks_url_form check (url ~* '^https?://[^\s/?#@]+([/?#]\S*)?$'),
  description varchar(200),
  resources text[],
  status text not null default 'active' constraint webhooks_status_known check (status in ('active', 'paused')),
  pause_reason text constraint webhooks_pause_reason_known check (pause_reason in ('asked', 'failing', 'gone')),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint webhooks_pkey primary key (org_id, id),
  constraint webhooks_member_fkey foreign key (org_id, member_id) references core.members on delete cascade,
  constraint webhooks_key_fkey foreign key (org_id, key_id) references core.api_keys on delete cascade
);
create index webhooks_by_member on core.webhooks (org_id, member_id);
create index webhooks_by_key on core.webhooks (org_id, key_id);
create index webhooks_by_time on core.webhooks (org_id, created_at, id);

-- What only the servers know of a webhook.
create table core.webhook_senders (
  org_id uuid not null,
  webhook_id uuid not null,
  -- Encrypted under the server's key. The one before signs too, for a day after a rotation.
  secret bytea not null,
  old_secret bytea,
  old_secret_until timestamptz,
  -- Up to where its changes are in deliveries.
  cursor text not null,
  -- The server that holds the proof with this hash acts as the member, and alone sends.
  lease_hash bytea,
  leased_until timestamptz not null default now(),
  failures int not null default 0,
  failing_since timestamptz,
  retry_at timestamptz not null default now(),
  constraint webhook_senders_pkey primary key (org_id, webhook_id),
  constraint webhook_senders_webhook_fkey foreign key (org_id, webhook_id) references core.webhooks on delete cascade
);
create index webhook_senders_by_lease on core.webhook_senders (lease_hash);

create table core.webhook_deliveries (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  webhook_id uuid not null,
  type text not null default 'changes' constraint webhook_deliveries_type_known check (type in ('changes', 'test')),
  changes jsonb not null default '[]',
  -- The cursor after which its changes happened.
  since text,
  status text not null default 'pending'
    constraint webhook_deliveries_status_known check (status in ('pending', 'delivered', 'failed')),
  attempts int not null default 0,
  last_attempt_at timestamptz,
  response_status int,
  error text,
  replay_of uuid,
  created_at timestamptz not null default now(),
  constraint webhook_deliveries_pkey primary key (org_id, id),
  constraint webhook_deliveries_webhook_fkey foreign key (org_id, webhook_id) references core.webhooks on delete cascade
);
create index webhook_deliveries_by_webhook on core.webhook_deliveries (org_id, webhook_id, id);
create index webhook_deliveries_by_time on core.webhook_deliveries (org_id, created_at, id);
create index webhook_deliveries_pending on core.webhook_deliveries (org_id, webhook_id, type, id)
  where status = 'pending';
