-- Maintenance: how an org's rows are erased, exported and imported, with no superuser and no fence lifted.
--
-- Only rowfence_core can begin it. It gives the transaction a proof that names one org and no audience, so the
-- tables' owner is fenced to that org as it is to a caller's. The audit trigger is silent meanwhile.
call fence.seal('core.maintenance_proofs', holds_secrets => true);
create policy core on core.maintenance_proofs to rowfence_core using (true);
grant select, insert, delete on core.maintenance_proofs to rowfence_core;

-- Each table whose rows belong to an org. The owner reaches all but those of the audit log.
create or replace function fence.tenant_tables() returns table (relation regclass, org_column name, is_log boolean)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select to_regclass(relation), org_column, relation in ('core.audit_log', 'core.audit_contents')
  from fence.tables where to_regclass(relation) is not null
  union all
  select polrelid, 'org_id', false from pg_policy
  where polname = 'maintenance' and 'rowfence_owner'::regrole = any (polroles);
$$;

-- Raises if a module has shut the owner out of a table, whose rows would then be missed in silence.
create or replace function fence.require_reachable_tables() returns void
language sql stable set search_path = pg_catalog, pg_temp as $$
  select fence.fail(409, 'unreachable_table',
    format('The policy %I keeps rowfence_owner from rows of %s.', polname, relation))
  from fence.tenant_tables() join pg_policy on polrelid = relation
  where not is_log and not polpermissive and polroles && array[0, 'rowfence_owner'::regrole::oid]
    and (polname <> 'fence_owner' or pg_get_expr(polqual, polrelid) = 'false');
$$;

-- Turns off a table's own triggers and rules for one event, since they may refuse, skip or change a row. Returns
-- the SQL that turns them on again, which must run before the commit. If the table has any, others' writes to it
-- wait until then.
create or replace function fence.pause_triggers(relation regclass, event text, kept regproc[] default '{}') returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  parts oid[] := relation::oid || array(select relid::oid from pg_partition_tree(relation));
  paused record;
  resume text := '';
begin
  for paused in
    select tgrelid::regclass as part, format('trigger %I', tgname) as name, tgenabled as mode from pg_trigger
    where tgrelid = any (parts) and not tgisinternal and tgenabled in ('O', 'A')
      and tgtype & case event when 'insert' then 4 when 'delete' then 8 else 16 end > 0
      and tgfoid <> all ('{fence.audit, fence.note_key, fence.stamp, fence.refuse_quiet_delete,
                           fence.refuse_foreign_cascade, fence.count_usage, fence.log_change,
                           fence.refuse_extra_bytes}'::regproc[] || kept)
    union all
    select ev_class, format('rule %I', rulename), ev_enabled from pg_rewrite
    where ev_class = any (parts) and ev_enabled in ('O', 'A')
      and ev_type::text = case event when 'insert' then '3' when 'delete' then '4' else '2' end
  loop
    execute format('alter table only %s disable %s', paused.part, paused.name);
    resume := resume || format('alter table only %s enable %s %s;',
      paused.part, case paused.mode when 'A' then 'always' end, paused.name);
  end loop;
  -- A table with a deferred check still to run cannot be altered.
  return 'set constraints all immediate;' || resume;
end
$$;

set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.end_maintenance() returns void
language sql as $$
  delete from core.maintenance_proofs;
  select set_config('fence.migrating', '', true);
$$;

-- Owner: rowfence_core.
create or replace function core.begin_maintenance(org uuid) returns void
language sql as $$
  select core.end_maintenance();
  insert into core.maintenance_proofs
  values (fence.hash_proof(set_config('fence.proof', gen_random_uuid()::text, true)), org);
  select set_config('fence.migrating', 'on', true);
$$;

-- An entry for an operator's act. With no org it goes into the platform's log.
-- Owner: rowfence_core.
create or replace function core.log_operation(
  action text, entity_type text, entity_id uuid, detail text, org uuid default '00000000-0000-0000-0000-000000000000')
returns void language sql as $$
  select core.write_audit_entry(core.audit_header(org), action, entity_type, entity_id::text, detail => detail);
$$;
