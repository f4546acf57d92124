-- Orgs and their parties.
call fence.protect('core.orgs', org_column => 'id', administrative => true);
call fence.protect('core.parties', administrative => true, audited => false);

create policy core on core.orgs to rowfence_core using (true);
create policy core on core.parties to rowfence_core using (true);
grant select, insert, update on core.orgs to rowfence_core;
grant select, insert, update, delete on core.parties to rowfence_core;

set local role rowfence_core;

-- For a module's table of customers, carriers or the like: keeps a party for each row. Fire it
-- after insert, update and delete, with the audience as its argument. SECURITY DEFINER because no
-- audience writes parties. The policies of the module's table judge the write.
create or replace function fence.keep_party() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_op = 'INSERT' then
    insert into core.parties (org_id, id, audience, name) values (new.org_id, new.id, tg_argv[0], new.name);
  elsif tg_op = 'UPDATE' then
    update core.parties set name = new.name where (org_id, id) = (new.org_id, new.id) and name <> new.name;
  else
    delete from core.parties where (org_id, id) = (old.org_id, old.id);
  end if;
  return null;
end
$$;
grant execute on function fence.keep_party to rowfence_owner;
