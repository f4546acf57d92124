-- How the workspace shows each route.
call fence.declare_screen('/lending/loans', record_title => '{loan_number} · {borrower_name}', menu_position => 1,
  columns => '{status, amount, rate, purpose, closing_date}');
call fence.declare_screen('/lending/leads', columns => '{status, lead_number, email, amount}', menu_position => 2);
call fence.declare_screen('/lending/pipeline', record_title => '{status}', menu_position => 3);
call fence.declare_screen('/lending/reports', columns => '{kind, description, is_active}');
call fence.declare_screen('/lending/deleted-loans', record_title => '{loan_number} · {borrower_name}');
call fence.declare_screen('/lending/settings', 'Lending rules');
call fence.declare_screen('/lending/reassign', 'Reassign a book');
call fence.declare_screen('/lending/loans/import', 'Import a MISMO file');
call fence.declare_screen('/lending/loans/{id}/lock', 'Lock rate');
call fence.declare_screen('/lending/loans/{id}/transition', 'Change status');
call fence.declare_screen('/lending/leads/{id}/transition', 'Change status');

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
call fence.declare_screen('/lending/colleagues', is_in_menu => false);

do $$
declare
  members constant text := '/lending/colleagues?kind=member';
  kind text;
  action text;
  path text;
begin
  foreach kind in array '{loan, lead}'::text[] loop
    path := format('/lending/%ss', kind);
    call fence.declare_picker(path || '/{id}/merge', 'duplicate_id', path);
    call fence.declare_picker(path || '/{id}/transition', 'status',
      format('/lending/transitions?kind=%s&status={status}', kind), 'nextStatuses');
    foreach action in array '{share, unshare}'::text[] loop
      call fence.declare_picker(path || '/{id}/' || action, 'member_id', members, label => 'name');
      call fence.declare_picker(path || '/{id}/' || action, 'team_id', '/lending/colleagues?kind=team',
        label => 'name');
    end loop;
  end loop;
  call fence.declare_picker('/lending/loans/{id}/transition', 'underwriter_id', members || '&isUnderwriter=true',
    label => 'name');
  call fence.declare_picker('/lending/reassign', 'from_member_id', '/lending/volume-by-officer', 'officerId',
    'officerName');
  call fence.declare_picker('/lending/reassign', 'to_member_id', members, label => 'name');
end
$$;
