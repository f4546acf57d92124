-- What `rowfence verify` holds the policies to, beyond the org.
do $$
declare
  part record;
begin
  for part in values
    ('lending.loans', 'id'), ('lending.leads', 'id'), ('lending.rate_locks', 'loan_id'),
      ('lending.borrowers', 'record_id'),
    ('lending.credit_orders', 'record_id'), ('lending.history', 'record_id'), ('lending.sync_requests', 'record_id'),
    ('core.audit_log', 'subject_id')
  loop
    call fence.claim(part.column1::regclass, 'staff', 'none of a loan or lead that the member holds no grant for',
      format($rule$
      t.%1$I is null
      or exists (select from lending.loan_grants g
        where (g.org_id, g.member_id, g.loan_id) = (t.org_id, caller.member_id, t.%1$I))
      or exists (select from lending.lead_grants g
        where (g.org_id, g.member_id, g.lead_id) = (t.org_id, caller.member_id, t.%1$I))
    $rule$ || case when part.column1 = 'core.audit_log' then $rule$
      or exists (select from lending.former_holders h
        where (h.org_id, h.member_id, h.loan_id) = (t.org_id, caller.member_id, t.%1$I))
    $rule$ else '' end, part.column2));
  end loop;
end
$$;

call fence.claim('lending.loan_grants', 'staff', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim('lending.lead_grants', 'staff', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim('lending.former_holders', 'staff', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim('lending.loans', 'staff', 'under the member''s own name', 't.numbered_by = caller.member_id',
  verb => 'create');
call fence.claim('lending.leads', 'staff', 'under the member''s own name', 't.numbered_by = caller.member_id',
  verb => 'create');

call fence.use_permission('loans.create', 'Whoever makes leads may clear them away.', 'policy remove on lending.leads');

call fence.declare_revealed('lending.request_loan_sync', 'lending.sync_requests', 'The pending request''s id.');
call fence.declare_revealed('lending.request_lead_sync', 'lending.sync_requests', 'The pending request''s id.');
call fence.declare_revealed('lending.sync_report', 'lending.reports', 'Whether the org has a report of that name.');
do $$
declare
  reveal record;
begin
  for reveal in
    select function, unnest(relations::regclass[]) as relation, meaning from (values
      ('lending.loan_holders', '{lending.loan_grants, core.members, core.teams}', 'Who else holds the caller''s loan.'),
      ('lending.lead_holders', '{lending.lead_grants, core.members, core.teams}', 'Who else holds the caller''s lead.'),
      ('lending.staff', '{core.members}', 'Whose book to reassign, and to whom.'),
      ('lending.colleagues', '{core.members, core.teams, core.roles, core.member_roles}', 'Whom to share with.'),
      ('lending.officers', '{lending.loan_grants, core.members, core.roles, core.member_roles}',
        'The officers of the caller''s loans.'),
      ('lending.reassign', '{lending.loan_grants, lending.lead_grants, lending.loans, lending.leads,
        lending.former_holders, core.members}',
        'How many records were moved.')
    ) as reveals (function, relations, meaning)
  loop
    call fence.declare_revealed(reveal.function::regproc, reveal.relation, reveal.meaning);
  end loop;
end
$$;

call fence.declare_arguments('lending.sync_report', $$
  select name, (select min(id::text) from core.members where audience = 'staff') as member,
    '[{"number": "L-1"}]' as file, true as force
  from lending.reports order by kind desc
$$);
call fence.declare_arguments('lending.move_loan', $$select 'withdrawn' as status, null::uuid as underwriter_id$$);
call fence.declare_arguments('lending.reassign', $$
  select caller.member_id as from_member_id, id as to_member_id from core.members
  where (org_id, audience, status) = (caller.org_id, 'staff', 'active') and id <> caller.member_id
$$);
