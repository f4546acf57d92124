-- A manager whose team has the two largest books, and a member of a team that holds 20,000 loans itself. Nothing is
-- shown or shared yet.
delete from core.teams where org_id = bench.id('org', 1);
set session_replication_role = replica;
insert into core.users (id, email, name)
select bench.id('user', n), 'bench-' || n || '@bench.example', 'In a team' from generate_series(2004, 2005) n
on conflict do nothing;
insert into core.members (org_id, id, user_id, audience, name, email)
select bench.id('org', 1), bench.id('member', n), u.id, 'staff', name, email
from generate_series(2004, 2005) n join core.users u on u.id = bench.id('user', n) on conflict do nothing;
insert into core.member_roles
select org_id, bench.id('member', n), id, 'staff' from generate_series(2004, 2005) n
  join core.roles on (org_id, name) = (bench.id('org', 1), 'loan_officer') on conflict do nothing;
insert into core.teams (org_id, id, name, managers_see)
select bench.id('org', 1), bench.id('team', n), 'Team ' || n, n = 1 from generate_series(1, 2) n;
insert into core.team_members (org_id, team_id, member_id, is_manager)
select bench.id('org', 1), bench.id('team', team), bench.id('member', member), member = 2004
from (values (1, 2002), (1, 2003), (1, 2004), (2, 2005)) as places (team, member);
set session_replication_role = origin;
delete from core.sessions where user_id in (bench.id('user', 2004), bench.id('user', 2005));
select core.mend_standings();
select core.open_session(bench.id('user', n), encode(sha256(convert_to('bench-' || n, 'UTF8')), 'hex'), '1 year')
from generate_series(2004, 2005) n;
