-- A kept login or a superuser writes with no caller, and so with no org. Such a row takes its org from
-- its parent, and moves with that parent. The functions run with the writer's own rights.
{%- for triggers in tables %}
{%- let table = triggers.table %}
{%- let org = triggers.org %}
{%- let place = "fence_{}.place_{}"|format(module, triggers.slug) %}
{%- let follow = "fence_{}.follow_{}"|format(module, triggers.slug) %}

create or replace function {{ place }}() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as {{ triggers.place }};
create trigger zy_fence_place before insert on {{ table }} for each row
  when (new.{{ org }} is null or fence.is_kept_login()) execute function {{ place }}();
{%- if loop.first %}
create trigger _fence_open_org after insert on {{ table }} for each row
  when (fence.org_id() is null) execute function fence.open_org({{ open_org_arguments }});
{%- endif %}
{%- if let Some((columns, has_changed)) = triggers.moves %}
create trigger zy_fence_move before update of {{ columns }} on {{ table }} for each row
  when (({{ has_changed }}) and fence.org_id() is null)
  execute function {{ place }}();
{%- endif %}
{%- if let Some(body) = triggers.follow %}

create or replace function {{ follow }}() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as {{ body }};
create trigger fence_follow after update on {{ table }} for each row
  when (new.{{ org }} <> old.{{ org }}) execute function {{ follow }}();
{%- if triggers.follows_inserts %}
create trigger fence_follow_new after insert on {{ table }} for each row
  when (new.{{ org }} <> fence.nobody() and fence.org_id() is null) execute function {{ follow }}();
{%- endif %}
{%- endif %}
{%- endfor %}
