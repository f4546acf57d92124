alter table pages.pages add is_displaced_home boolean not null default false;
