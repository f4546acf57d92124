-- What the OpenAPI document cannot learn from the catalog.
call fence.declare_example('/lending/loans/{id}/transition', '{"status": "processing"}');
call fence.declare_example('/lending/leads/{id}/transition', '{"status": "contacted"}');
call fence.declare_example('/lending/loans/{id}/lock', '{"rate": "4.25", "days": 30}');
call fence.declare_example('/lending/borrowers', '{"loanId": "00000000-0000-0000-0000-000000000000", "name": "Ann"}');
call fence.declare_example('/lending/credit-orders', '{"loanId": "00000000-0000-0000-0000-000000000000"}');
call fence.declare_example('/lending/sync-queue/{id}/answer', '{"status": "succeeded"}');
call fence.declare_example('/lending/loans/{id}/share', '{"memberId": "00000000-0000-0000-0000-000000000000"}');
call fence.declare_example('/lending/loans/{id}/unshare', '{"memberId": "00000000-0000-0000-0000-000000000000"}');
call fence.declare_example('/lending/leads/{id}/share', '{"memberId": "00000000-0000-0000-0000-000000000000"}');
call fence.declare_example('/lending/leads/{id}/unshare', '{"memberId": "00000000-0000-0000-0000-000000000000"}');
