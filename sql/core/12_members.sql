-- Members, their roles and their keys: what the resolver reads.
call fence.protect('core.members', administrative => true);
call fence.protect('core.roles', administrative => true);
call fence.protect('core.member_roles', administrative => true);
call fence.protect('core.api_keys', administrative => true);

create policy core on core.members to rowfence_core using (true);
create policy core on core.roles to rowfence_core using (true);
create policy core on core.member_roles to rowfence_core using (true);
create policy core on core.api_keys to rowfence_core using (true);
grant select, insert, update, delete on core.members, core.roles, core.member_roles, core.api_keys to rowfence_core;

call fence.declare_role('owner', 'Owner', 'Holds every permission, and alone may name other owners.', null);
call fence.declare_role('admin', 'Administrator', 'Holds every permission.', null);
