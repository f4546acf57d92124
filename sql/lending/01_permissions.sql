-- Leads use the same keys as loans. No permission here shows a record: only a grant does.
call fence.declare_permission('loans.view', 'See the loans and leads that one holds a grant for.');
call fence.declare_permission('loans.create', 'Create and import loans. Create, convert and delete leads.');
call fence.declare_permission('loans.update', 'Change, move, lock and merge loans and leads.');
call fence.declare_permission('loans.delete', 'Delete loans, and restore them.');
call fence.declare_permission('loans.share', 'Share one''s loans and leads with colleagues and teams.');
call fence.declare_permission('loans.reassign', 'Move one member''s loans and leads to another, without seeing them.');
call fence.declare_permission('loans.reopen', 'Reopen a loan that was denied or withdrawn.');
call fence.declare_permission('lending.configure', 'Change the org''s rules for lending.');
call fence.declare_permission('loans.submit', 'Move loans and leads from one status to the next.');
call fence.declare_permission('underwriting.decision', 'Record an underwriting decision, as a move of status.');
call fence.declare_permission('pricing.lock', 'Lock a loan''s rate.');
call fence.declare_permission('los.view', 'See a record''s sync state.');
call fence.declare_permission('los.sync', 'Ask the loan origination system to sync a record.');
call fence.declare_permission('reports.manage', 'Manage the catalogue of reports, and see their syncs.');
call fence.declare_permission('reports.sync', 'Send members'' reports, with a sync key.', '{sync}');
call fence.declare_permission('los.answer', 'Read and answer sync requests, with a sync key.', '{sync}');

call fence.declare_role('loan_officer', 'Loan officer', 'Works their own loans and leads.',
  '{loans.view, loans.create, loans.update, loans.submit, loans.share, pricing.lock, los.view, los.sync}');
call fence.declare_role('underwriter', 'Underwriter', 'Decides on the loans that are theirs.',
  '{loans.view, loans.reopen, underwriting.decision, los.view}');
call fence.declare_role(
  'lending_admin', 'Lending administrator', 'Holds every lending permission, and sees only what they are granted.',
  '{loans.view, loans.create, loans.update, loans.delete, loans.submit, underwriting.decision, pricing.lock,
    loans.share, loans.reassign, loans.reopen, lending.configure, los.view, los.sync, reports.manage}');

-- Some of this module's functions work with no caller, and so are rowfence_core's.
grant create on schema lending to rowfence_core;
