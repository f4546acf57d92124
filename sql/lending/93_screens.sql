-- How the workspace shows each route.
call fence.declare_screen('/lending/loans', record_title => '{loan_number} · {borrower_name}', menu_position => 1,
  columns => '{status, amount, rate, purpose, closing_date}');
call fence.declare_screen('/lending/leads', columns => '{status, lead_number, email, amount}', menu_position => 2);
call fence.declare_screen('/lending/pipeline', record_title => '{status}', menu_position => 3);
call fence.declare_screen('/lending/reports', columns => '{kind, description, is_active}');
call fence.declare_screen('/lending/deleted-loans', record_title => '{loan_number} · {borrower_name}',
  description => 'A loan that you held can be restored for 30 days.');
call fence.declare_screen('/lending/settings', 'Lending rules');
call fence.declare_screen('/lending/reassign', 'Reassign a book',
  description => 'Move all loans and leads of one member, who may have left, to another.');
call fence.declare_screen('/lending/loans/import', 'Import a MISMO file');
call fence.declare_screen('/lending/loans/{id}/lock', 'Lock rate');
call fence.declare_screen('/lending/loans/{id}/transition', 'Change status',
  description => 'An underwriter whom the loan is submitted to gets to see it.');
call fence.declare_screen('/lending/leads/{id}/transition', 'Change status', description => '');
call fence.declare_screen('/lending/loans/{id}/sync', description => 'Ask the loan system for its latest on the loan.');
call fence.declare_screen('/lending/leads/{id}/sync', description => 'Ask the loan system for its latest on the lead.');
call fence.declare_screen('/lending/leads/{id}/convert', description => 'Make a loan of it, for all who see the lead.');

-- These are reached from their parent, or fill a picker.
call fence.declare_screen('/lending/borrowers', columns => '{email, phone}', is_in_menu => false);
call fence.declare_screen('/lending/credit-orders', columns => '{status, score, completed_at}', is_in_menu => false);
call fence.declare_screen('/lending/history', 'Changes of status', '{note, changed_by, created_at}',
  record_title => '{from_status} → {to_status}', is_in_menu => false);
call fence.declare_screen('/lending/locks', 'Rate locks', '{expires_at, locked_by}',
  record_title => '{rate}% for {days} days', is_in_menu => false);
call fence.declare_screen('/lending/sync-requests', columns => '{status, message, answered_at}', is_in_menu => false);
call fence.declare_screen('/lending/report-syncs', columns => '{member_name, added, kept, removed, created_at}');
call fence.declare_screen('/lending/transitions', is_in_menu => false);
call fence.declare_screen('/lending/staff', is_in_menu => false);
call fence.declare_screen('/lending/colleagues', is_in_menu => false);

do $$
declare
  members constant text := '/lending/colleagues?kind=member';
  kind text;
  path text;
begin
  foreach kind in array '{loan, lead}'::text[] loop
    path := format('/lending/%ss', kind);
    call fence.describe_field(path, 'rate', '{"title": "Rate (%)"}');
    call fence.declare_picker(path || '/{id}/merge', 'duplicate_id', path);
    call fence.declare_picker(path || '/{id}/transition', 'status',
      format('/lending/transitions?kind=%s&status={status}', kind), 'nextStatuses');
    call fence.declare_picker(path || '/{id}/share', 'member_id', members, label => 'name');
    call fence.declare_picker(path || '/{id}/share', 'team_id', '/lending/colleagues?kind=team', label => 'name');
    call fence.declare_picker(path || '/{id}/unshare', 'member_id', path || '/{id}/holders', 'memberId', 'memberName');
    call fence.declare_picker(path || '/{id}/unshare', 'team_id', path || '/{id}/holders', 'teamId', 'teamName');
  end loop;
  call fence.declare_picker('/lending/loans/{id}/transition', 'underwriter_id', members || '&isUnderwriter=true',
    label => 'name');
  call fence.declare_picker('/lending/reassign', 'from_member_id', '/lending/staff', label => 'name');
  call fence.declare_picker('/lending/reassign', 'to_member_id', '/lending/staff?status=active', label => 'name');
end
$$;
