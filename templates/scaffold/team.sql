{%- let held = plan.literal(grants.as_str()) -%}
{%- let path = plan.staff_path() -%}
{%- let one = plan.one.as_str() -%}
{%- let schema = plan.schema.as_str() %}

-- These are SECURITY DEFINER because no audience writes grants, or reads those of others. Each of the fence's
-- functions checks the caller's sight.

create or replace function {{ schema }}.grant_new_{{ one }}() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into {{ grants }} (org_id, member_id, {{ one }}_id, reason)
  select new.{{ org }}, member, new.{{ plan.key[0] }}, 'created' from fence.member_id() as member where member is not null;
  return null;
end
$$;
create trigger grant_to_creator after insert on {{ table }}
  for each row execute function {{ schema }}.grant_new_{{ one }}();

create or replace function {{ schema }}.share_{{ one }}(record {{ plan.key_type }}, member_id uuid default null, team_id uuid default null)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('{{ name }}.update');
  perform fence.share_record({{ held }}, record, member_id, team_id);
end
$$;
comment on function {{ schema }}.share_{{ one }} is 'Give a member or a team sight of it.';

create or replace function {{ schema }}.unshare_{{ one }}(record {{ plan.key_type }}, member_id uuid default null, team_id uuid default null)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('{{ name }}.update');
  perform fence.unshare_record({{ held }}, record, member_id, team_id);
end
$$;
comment on function {{ schema }}.unshare_{{ one }} is 'Take a share back.';

create or replace function {{ schema }}.{{ one }}_holders(record {{ plan.key_type }})
returns table (member_id uuid, member_name text, reason text, team_id uuid, team_name text, through_name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('{{ name }}.view');
  select * from fence.holders_of({{ held }}, record);
$$;
comment on function {{ schema }}.{{ one }}_holders is 'Who sees it, and why.';

call fence.declare_permission('{{ name }}.reassign', 'Move the {{ plan.slug.replace('_', " ") }} of one member to another, without seeing them.');
create or replace function {{ schema }}.reassign_{{ one }}(from_member_id uuid, to_member_id uuid, out moved int)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_audience('staff'), fence.require('{{ name }}.reassign');
  select fence.reassign_records({{ held }}, from_member_id, to_member_id);
$$;
comment on function {{ schema }}.reassign_{{ one }} is 'Move all that one member holds, who may have left, to another.';
{%- let reassign = plan.literal(&("{}.reassign_{}"|format(schema, one))) %}
call fence.declare_revealed({{ reassign }}, {{ held }}, 'How many rows were moved.');
call fence.declare_revealed({{ reassign }}, 'core.members', 'Whether they are staff.');
call fence.declare_arguments({{ reassign }}, $$
  select caller.member_id as from_member_id, id as to_member_id from core.members
  where (org_id, audience, status) = (caller.org_id, 'staff', 'active') and id <> caller.member_id
$$);

grant execute on function {{ schema }}.share_{{ one }}, {{ schema }}.unshare_{{ one }}, {{ schema }}.reassign_{{ one }} to rowfence_staff_write;
grant execute on function {{ schema }}.{{ one }}_holders to rowfence_staff;
call fence.declare_revealed({{ plan.literal(&("{}.{}_holders"|format(schema, one))) }}, {{ held }}, 'Who else sees a row of the caller''s.');
call fence.declare_revealed({{ plan.literal(&("{}.{}_holders"|format(schema, one))) }}, 'core.members', 'Who else sees a row of the caller''s.');
call fence.declare_revealed({{ plan.literal(&("{}.{}_holders"|format(schema, one))) }}, 'core.teams', 'Who else sees a row of the caller''s.');

call fence.expose({{ literal }}, 'staff', '{{ path }}', grants => {{ held }}, grant_column => '{{ one }}_id');
call fence.expose_action({{ plan.literal(&("{}.share_{}"|format(schema, one))) }}, 'staff', '{{ path }}', 'share');
call fence.expose_action({{ plan.literal(&("{}.unshare_{}"|format(schema, one))) }}, 'staff', '{{ path }}', 'unshare');
call fence.expose_action({{ plan.literal(&("{}.{}_holders"|format(schema, one))) }}, 'staff', '{{ path }}', 'holders', method => 'GET');
call fence.expose_function({{ reassign }}, 'staff', 'POST', '{{ path }}/reassign');
