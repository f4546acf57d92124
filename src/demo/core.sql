insert into core.orgs (slug, name) values ('acme', 'Acme'), ('globex', 'Globex');
select core.seed_roles(null);

call demo.add_account('admin', 'Acme Administrator', 'acme.example', 'acme', 'owner');
call demo.add_account('officer_a', 'Loan Officer A', 'acme.example', 'acme');
call demo.add_account('officer_b', 'Loan Officer B', 'acme.example', 'acme');
call demo.add_account('underwriter', 'Acme Underwriter', 'acme.example', 'acme');
call demo.add_account('editor', 'Acme Editor', 'acme.example', 'acme');
call demo.add_account('technician', 'Acme Technician', 'acme.example', 'acme');
call demo.add_account('rival_admin', 'Globex Administrator', 'globex.example', 'globex', 'owner');
call demo.add_account('loner', 'User With No Org', 'mail.example');
call demo.add_account('super_admin', 'Platform Operator', 'platform.example');
update core.users set is_super_admin = true where email = 'super_admin@platform.example';

do $$
declare
  account text;
begin
  foreach account in array '{admin,rival_admin}'::text[] loop
    call demo.act_as(account);
    insert into core.teams (name, description) values ('Operations', 'Keeps the day running.');
    perform core.set_team_managers(id, array[fence.member_id()]) from core.teams where org_id = fence.org_id();
    perform core.invite('new.colleague@' || slug || '.example') from core.orgs where id = fence.org_id();
    perform core.create_api_key('Nightly export');
  end loop;
end
$$;
-- The sample invites are for show, and need no mail.
delete from core.outbox;

insert into core.waitlist (email, name) values ('early.bird@mail.example', 'Early Bird');
