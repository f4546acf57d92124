-- What `rowfence verify` holds the policies to, beyond the org and a party's own column.
call fence.claim('freight.invoices', 'customer', 'no drafts', 't.status <> ''draft''');
call fence.claim('freight.documents', 'party', 'those meant for it', 't.visibility in (caller.audience, ''both'')');
call fence.claim('freight.documents', 'party', 'under its own name', 't.uploaded_by = caller.audience',
  verb => 'create');
call fence.claim('freight.documents', 'staff', 'under its own name', 't.uploaded_by = ''staff''', verb => 'create');
call fence.claim('freight.document_chunks', 'party', 'those of its documents', $$
  exists (select from freight.documents d where (d.org_id, d.id) = (t.org_id, t.record_id)
          and caller.party_id in (d.customer_id, d.carrier_id) and d.visibility in (caller.audience, 'both'))$$);
