alter table pages.versions add size_bytes integer not null generated always as (octet_length(content::text)) stored;
