-- What settles an issued invoice: payments, credit notes and refunds. An entry never changes. Another undoes it.
call fence.protect('freight.invoice_entries', entity => 'invoice_entry', label_column => 'reference');

create policy own_customer on freight.invoice_entries as restrictive to rowfence_customer
  using (customer_id = (select * from fence.my_party_id()));
create policy read on freight.invoice_entries for select to rowfence_staff, rowfence_customer
  using (org_id = (select * from fence.my_org_with('invoices.view')));
grant select on freight.invoice_entries to rowfence_staff, rowfence_customer;

-- `amount` is `usual` if it is left out, and may be up to `most`. An invoice is paid once nothing is owed, or void if
-- credit notes alone brought that about.
create or replace function freight.add_entry(invoice freight.invoices, kind text, amount numeric, usual numeric,
  most numeric, reference text, reason text) returns void
language plpgsql as $$
declare
  paid numeric;
  credited numeric;
  is_settled boolean;
begin
  perform fence.check_length('reference', reference, 100), fence.check_length('reason', reason, 2000);
  if amount is not null then
    perform freight.check_money('amount', amount);
    perform fence.fail(400, 'invalid_value', 'amount must be more than 0.', 'amount') where amount = 0;
    perform fence.fail(409, 'amount_too_large', format('amount can be at most %s for this invoice.', most), 'amount')
    where amount > most;
  end if;
  amount := coalesce(amount, usual);
  insert into freight.invoice_entries (invoice_id, customer_id, kind, amount, reference, reason)
  select invoice.id, invoice.customer_id, kind, amount, reference, reason where amount > 0;

  paid := invoice.amount_paid + case kind when 'payment' then amount when 'refund' then -amount else 0 end;
  credited := invoice.amount_credited + case kind when 'credit_note' then amount else 0 end;
  is_settled := paid + credited >= invoice.amount;
  update freight.invoices
  set amount_paid = paid, amount_credited = credited,
    status = case when not is_settled then 'issued' when paid = 0 and credited > 0 then 'void' else 'paid' end,
    paid_at = case when is_settled and (paid > 0 or credited = 0) then coalesce(paid_at, now()) end
  where id = invoice.id;
end
$$;

-- Actions are SECURITY DEFINER because no audience writes an entry or a status.

create or replace function freight.settle_invoice(invoice uuid, amount numeric default null,
  reference text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.invoices;
begin
  perform fence.require('invoices.update');
  target := freight.own_invoice(invoice);
  perform fence.require_state('invoice', target.status, 'issued');
  perform freight.add_entry(target, 'payment', amount, target.balance, target.balance, reference, null);
end
$$;
comment on function freight.settle_invoice is 'Record that the customer has paid an amount, or else all that is owed.';

create or replace function freight.credit_invoice(invoice uuid, amount numeric, reason text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.invoices;
begin
  perform fence.require('invoices.credit');
  target := freight.own_invoice(invoice);
  perform fence.require_state('invoice', target.status, 'issued', 'paid'), freight.check_money('amount', amount);
  perform freight.add_entry(target, 'credit_note', amount, null, target.amount - target.amount_credited,
    'CN-' || upper(right(gen_random_uuid()::text, 10)), reason);
end
$$;
comment on function freight.credit_invoice is 'Issue a credit note, which lowers what an issued or paid invoice asks.';

create or replace function freight.refund_invoice(invoice uuid, amount numeric default null,
  reference text default null, reason text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target freight.invoices;
begin
  perform fence.require('invoices.credit');
  target := freight.own_invoice(invoice);
  perform fence.fail(409, 'wrong_state', 'Nothing of the invoice is paid.', 'status') where target.amount_paid = 0;
  perform fence.fail(400, 'required', 'Nothing is owed to the customer, so give the amount.', 'amount')
  where amount is null and target.balance >= 0;
  perform freight.add_entry(target, 'refund', amount, -target.balance, target.amount_paid, reference, reason);
end
$$;
comment on function freight.refund_invoice is
  'Record money that went back to the customer, by default all that is owed to them. It also undoes a wrong payment.';

grant execute on function freight.settle_invoice, freight.credit_invoice, freight.refund_invoice
to rowfence_staff_write;

call fence.expose('freight.invoice_entries', 'staff', '/freight/invoice-entries');
call fence.expose('freight.invoice_entries', 'customer', '/customer-portal/invoice-entries');
call fence.expose_action('freight.settle_invoice', 'staff', '/freight/invoices', 'pay');
call fence.expose_action('freight.credit_invoice', 'staff', '/freight/invoices', 'credit');
call fence.expose_action('freight.refund_invoice', 'staff', '/freight/invoices', 'refund');
call fence.offer_when('/freight/invoices', '{credit}',
  $$t.status in ('issued', 'paid') and t.amount > t.amount_credited$$);
call fence.offer_when('/freight/invoices', '{refund}', 't.amount_paid > 0');
call fence.declare_example('/freight/invoices/{id}/credit', '{"amount": "1.00", "reason": "Billed too much."}');
call fence.declare_example('/freight/invoices/{id}/refund', '{"amount": "1.00"}');

comment on table freight.invoice_entries is 'A payment, a credit note or a refund on an invoice.';
comment on column freight.invoice_entries.amount is 'How much.';
comment on column freight.invoice_entries.reference is 'A payment''s own reference, or the credit note''s number.';
comment on column freight.invoice_entries.reason is 'Why, for the customer.';
