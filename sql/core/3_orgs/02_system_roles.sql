-- Keeps each org's system roles equal to what the modules declare.
set local role rowfence_core;

-- A name less what a reader would not notice: its case, its spacing and invisible characters.
-- Owner: rowfence_core.
create or replace function core.fold_name(name text) returns text
language sql immutable
return lower(regexp_replace(normalize(name, nfkc),
  '[\s[:cntrl:]\u00ad\u034f\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]', '', 'g'));
grant execute on function core.fold_name to rowfence_owner;

-- For one org, or for all if null.
-- Owner: rowfence_core.
create or replace function core.seed_roles(only_org uuid) returns void
language plpgsql as $$
begin
  -- A custom role that has a system role's name is renamed. It keeps its permissions and its members.
  update core.roles r set name = left(r.name, 80) || '_custom_' || right(r.id::text, 6)
  where not r.is_system and r.name in (select name from core.role_templates)
    and (only_org is null or r.org_id = only_org);
  update core.roles r set display_name = left(r.display_name, 190) || ' (custom)'
  where not r.is_system and (only_org is null or r.org_id = only_org)
    and core.fold_name(r.display_name) in (select core.fold_name(display_name) from core.role_templates);

  insert into core.roles as r (org_id, audience, name, display_name, description, permissions, is_system)
  select o.id, t.audience, t.name, t.display_name, t.description, t.keys, true
  from core.orgs o,
       (select *, array(select key from unnest(core.permissions_of_audience(audience)) as key
                        where permissions is null or key = any (permissions)) as keys
        from core.role_templates offset 0) t
  where only_org is null or o.id = only_org
  on conflict (org_id, name) do update
    set (display_name, description, permissions) = (excluded.display_name, excluded.description, excluded.permissions)
    where (r.display_name, r.description, r.permissions)
      is distinct from (excluded.display_name, excluded.description, excluded.permissions);
end
$$;

-- `migrate` calls this last. SECURITY DEFINER because it reaches every org.
-- Owner: rowfence_core.
create or replace function core.apply_declarations() returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  known text[] := array(select key from core.permissions);
  fault record;
begin
  for fault in
    select name, key from core.role_templates, unnest(permissions) as key
    where key <> all (core.permissions_of_audience(audience))
  loop
    raise 'role % names %, which is no permission of its audience', fault.name, fault.key
      using table = 'fence.declare_role', column = quote_literal(fault.name);
  end loop;

  perform core.seed_roles(null);
  -- A role that no module declares any more becomes the org's own.
  update core.roles set is_system = false where is_system and name not in (select name from core.role_templates);
  -- Removes permissions that are no longer declared, or they would apply again if another module reused the key.
  update core.roles set permissions = array(select key from unnest(permissions) as key where key = any (known))
  where not permissions <@ known;
  update core.members set permissions = array(select key from unnest(permissions) as key where key = any (known))
  where not permissions <@ known;
end
$$;
grant execute on function core.apply_declarations to rowfence_owner;
