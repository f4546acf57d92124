-- The audit log. Only the trigger writes it: no audience has a grant to, and nothing may change it.
call fence.seal('core.audit_log');
call fence.seal('core.audit_contents');

create policy core on core.audit_log to rowfence_core using (true);
create policy core on core.audit_contents to rowfence_core using (true);
grant select, insert on core.audit_log, core.audit_contents to rowfence_core;
