create schema pages;

-- Each value is checked here, since it goes into a style sheet.
create table pages.themes (
  org_id uuid not null constraint themes_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null constraint themes_name_given check (name ~ '\S'),
  primary_color varchar(7) not null default '#0f6b5c' constraint themes_primary_color_form check (primary_color ~* '^#([0-9a-f]{3}){1,2}$'),
  background_color varchar(7) not null default '#ffffff' constraint themes_background_color_form check (background_color ~* '^#([0-9a-f]{3}){1,2}$'),
  text_color varchar(7) not null default '#17212b' constraint themes_text_color_form check (text_color ~* '^#([0-9a-f]{3}){1,2}$'),
  font_family varchar(200) not null default 'system-ui' constraint themes_font_family_form check (font_family ~ '^[A-Za-z][A-Za-z0-9 ,-]*$'),
  corner_radius integer not null default 10 constraint themes_corner_radius_in_range check (corner_radius between 0 and 40),
  is_default boolean not null default false,
  last_action text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint themes_pkey primary key (org_id, id)
);
create unique index themes_one_default on pages.themes (org_id) where is_default;

-- The draft. Nothing on the site reads this table.
create table pages.pages (
  org_id uuid not null constraint pages_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  title varchar(200) not null constraint pages_title_given check (title ~ '\S'),
  slug varchar(100) not null constraint pages_slug_form check (slug ~ '^[a-z0-9]+([-_][a-z0-9]+)*$'),
  blocks jsonb not null default '[]',
  variants jsonb not null default '[]',
  is_public boolean not null default false,
  allowed_roles text[] not null default '{}',
  required_permissions text[] not null default '{}',
  is_home_page boolean not null default false,
  theme_id uuid,
  status text not null default 'draft' constraint pages_status_known check (status in ('draft', 'published', 'deleted')),
  version integer not null default 1,
  published_version integer,
  published_at timestamptz,
  -- Roles are held by id, so that a new role with an old name opens nothing.
  role_ids uuid[] not null default '{}',
  named_roles jsonb not null default '{}',
  compiled jsonb not null default '[]',
  last_action text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint pages_pkey primary key (org_id, id),
  constraint pages_theme_fkey foreign key (org_id, theme_id) references pages.themes
);
create unique index pages_slug_unique on pages.pages (org_id, slug) where status <> 'deleted';
create unique index pages_one_home on pages.pages (org_id, is_home_page) where is_home_page and status <> 'deleted';

create table pages.versions (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  page_id uuid not null,
  version integer not null,
  title varchar(200) not null,
  content jsonb not null,
  author_id uuid,
  created_at timestamptz not null default now(),
  constraint versions_pkey primary key (org_id, id),
  constraint versions_number_unique unique (org_id, page_id, version),
  constraint versions_page_fkey foreign key (org_id, page_id) references pages.pages on delete cascade
);

create table pages.approval_steps (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  position integer not null,
  role_id uuid not null,
  constraint approval_steps_pkey primary key (org_id, id),
  constraint approval_steps_position_unique unique (org_id, position),
  constraint approval_steps_role_fkey foreign key (org_id, role_id) references core.roles
);

create table pages.approvals (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  page_id uuid not null,
  version integer not null,
  step_id uuid not null,
  approver_id uuid not null,
  created_at timestamptz not null default now(),
  constraint approvals_pkey primary key (org_id, id),
  constraint approvals_once_a_step unique (org_id, page_id, step_id),
  constraint approvals_page_fkey foreign key (org_id, page_id) references pages.pages on delete cascade,
  constraint approvals_step_fkey foreign key (org_id, step_id) references pages.approval_steps on delete cascade
);

create table pages.previews (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  page_id uuid not null,
  member_id uuid not null,
  hash text not null,
  expires_at timestamptz not null,
  created_at timestamptz not null default now(),
  constraint previews_pkey primary key (org_id, id),
  constraint previews_page_fkey foreign key (org_id, page_id) references pages.pages on delete cascade
);
-- A token is looked up before there is an org.
create index previews_by_hash on pages.previews (hash);

-- The site: a copy of each page as it was published.
create table pages.live_pages (
  org_id uuid not null,
  id uuid not null,
  title varchar(200) not null,
  slug varchar(100) not null,
  is_public boolean not null,
  role_ids uuid[] not null,
  required_permissions text[] not null,
  is_home_page boolean not null,
  theme_id uuid,
  weights jsonb not null,
  site_name varchar(200) not null,
  constraint live_pages_pkey primary key (org_id, id),
  constraint live_pages_slug_unique unique (org_id, slug),
  constraint live_pages_page_fkey foreign key (org_id, id) references pages.pages on delete cascade,
  constraint live_pages_theme_fkey foreign key (org_id, theme_id) references pages.themes
);
create index live_pages_by_theme on pages.live_pages (org_id, theme_id);
create unique index live_pages_one_home on pages.live_pages (org_id, is_home_page) where is_home_page;

-- A row for each block, with its ancestors' guards beside its own, so that one policy hides a subtree.
create table pages.live_blocks (
  org_id uuid not null,
  page_id uuid not null,
  variant text not null,
  path integer[] not null,
  type text not null,
  props jsonb not null,
  guards jsonb not null,
  constraint live_blocks_pkey primary key (org_id, page_id, variant, path),
  constraint live_blocks_page_fkey foreign key (org_id, page_id) references pages.live_pages on delete cascade
);

create table pages.data_sources (
  org_id uuid not null constraint data_sources_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null constraint data_sources_name_given check (name ~ '\S'),
  resource varchar(2000),
  url varchar(2000) constraint data_sources_url_form
    check (url ~* '^https?://([a-z0-9]([a-z0-9.-]*[a-z0-9])?|\[[0-9a-f:.]+\])(:[0-9]{1,5})?([/?][!-\[\]-~]*)?$'),
  rows_path varchar(200),
  -- Written here, and moved to data_source_secrets before the row is stored.
  headers jsonb constraint data_sources_headers_moved check (headers is null),
  header_names text[] not null default '{}',
  headers_set_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint data_sources_pkey primary key (org_id, id),
  constraint data_sources_one_kind check (num_nonnulls(resource, url) = 1)
);

create table pages.data_source_secrets (
  org_id uuid not null,
  id uuid not null,
  headers jsonb not null,
  constraint data_source_secrets_pkey primary key (org_id, id),
  constraint data_source_secrets_source_fkey foreign key (org_id, id) references pages.data_sources on delete cascade initially deferred
);

create table pages.submissions (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  page_id uuid not null,
  form text,
  variant text not null,
  email varchar(254),
  user_id uuid,
  data jsonb not null,
  created_at timestamptz not null default now(),
  constraint submissions_pkey primary key (org_id, id),
  constraint submissions_page_fkey foreign key (org_id, page_id) references pages.pages
);
create index submissions_by_page on pages.submissions (org_id, page_id, id);

-- A view only appends here. There is no foreign key, whose check would lock the page's row.
create table pages.events (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  page_id uuid not null,
  day date not null default (now() at time zone 'UTC'),
  variant varchar(40) not null,
  kind text not null constraint events_kind_known check (kind in ('view', 'interaction', 'conversion')),
  constraint events_pkey primary key (org_id, id)
);

create table pages.daily_counts (
  org_id uuid not null,
  page_id uuid not null,
  day date not null,
  variant varchar(40) not null,
  kind text not null,
  count bigint not null,
  constraint daily_counts_pkey primary key (org_id, page_id, day, variant, kind)
);
