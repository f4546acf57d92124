use rowfence::inspect::check::{check, lint_names};
use rowfence::migrate::{Module, migrate};

use crate::commands::{printed, rowfence_on};
use crate::support::*;

/// A lint, a fault, and the object that it must name.
const FAULTS: &[(&str, &str, &str)] = &[
    ("rls_not_forced", "alter table freight.orders no force row level security", "freight.orders"),
    ("rls_not_forced", "create table freight.order_lines (order_id uuid)", "order_lines"),
    (
        "rls_not_forced",
        "create table public.log (n int) partition by list (n); alter table public.log enable row level security, force row level security;
         create table public.log_1 partition of public.log default",
        "public.log_1",
    ),
    ("missing_tenant_fence", "drop policy fence_customer on freight.quotes", "freight.quotes"),
    ("missing_tenant_fence", "alter policy fence_staff on freight.quotes with check (true)", "freight.quotes"),
    ("missing_tenant_fence", "drop policy fence_owner on freight.quotes", "freight.quotes"),
    ("missing_party_policy", "drop policy own_carrier on freight.payments", "freight.payments"),
    ("missing_party_policy", "grant select on freight.notes to rowfence_customer", "freight.notes"),
    ("view_not_invoker", "alter view freight.margins reset (security_invoker)", "freight.margins"),
    ("readable_materialized_view", "create materialized view freight.m as select; grant select on freight.m to rowfence_staff", "freight.m"),
    ("definer_search_path", "alter function freight.accept_quote set search_path = public, pg_temp", "accept_quote"),
    ("definer_search_path", "alter function freight.accept_quote reset search_path", "accept_quote"),
    ("definer_owner", "alter function freight.accept_load owner to postgres", "accept_load"),
    ("granted_to_public", "grant select (origin) on freight.orders to public", "freight.orders"),
    ("granted_to_public", "create function public.f() returns int return 1", "public.f()"),
    ("truncate_granted", "grant truncate on freight.notes to rowfence_staff_write", "freight.notes"),
    ("key_without_org", "alter table freight.carriers add constraint mc unique (mc_number)", "mc on freight.carriers"),
    (
        "key_without_org",
        "create unique index loose on freight.carriers (id); alter table freight.drivers add constraint far foreign key (carrier_id) references freight.carriers (id)",
        "far on freight.drivers",
    ),
    ("policy_per_row", "alter policy read on freight.notes using (org_id = fence.org_with('notes.view'))", "read on freight.notes"),
    ("policy_misreads_caller", "alter policy read on freight.notes using (org_id = (select org_id from fence.my_org_with('notes.view')))", "read on freight.notes"),
    (
        "missing_tenant_fence",
        "alter table freight.shipments rename to my_shipments; update fence.tables set relation = 'freight.my_shipments' where entity = 'shipment';
         alter policy fence_staff on freight.my_shipments using (org_id = (select org_id from fence.my_org_as('staff')))",
        "freight.my_shipments",
    ),
    (
        "search_index_unused",
        "alter table freight.my_shipments rename to shipments; update fence.tables set relation = 'freight.shipments' where entity = 'shipment';
         set role rowfence_owner; call fence.index_search('/freight/carriers'); reset role; alter table freight.carriers add fax text",
        "/freight/carriers",
    ),
    ("policy_trusts_setting", "create policy p on freight.notes to rowfence_staff using (current_setting('app.admin') = 'yes')", "p on freight.notes"),
    ("unknown_permission", "alter policy read on freight.notes using (org_id = (select fence.org_with('notes.veiw')))", "read on freight.notes"),
    ("policy_column_unindexed", "drop index freight.quotes_by_customer, freight.quotes_by_customer_and_time", "freight.quotes.customer_id"),
    ("order_unindexed", "drop index core.parties_by_name", "/parties"),
    ("order_unindexed", "drop index freight.orders_by_customer", "/customer-portal/orders"),
    ("order_unindexed", "update fence.resources set sort = '-pickupDate,origin' where path = '/customer-portal/orders'", "/customer-portal/orders"),
    ("unknown_permission", "alter policy read on freight.notes using (org_id = (select * from fence.my_org_with_any('notes.view', 'a.b')))", "read on freight.notes"),
    (
        "definer_without_gate",
        "create function freight.tally() returns bigint language sql security definer set search_path = '' as $$
           select count(*) from freight.orders where org_id = fence.org_id() -- not fence.require('orders.view')
         $$; grant execute on function freight.tally to rowfence_customer",
        "freight.tally()",
    ),
    ("table_wide_write", "grant update on freight.notes to rowfence_staff_write", "freight.notes"),
    ("party_writes_guarded_column", "grant update (status) on freight.orders to rowfence_customer_write", "freight.orders.status"),
    ("party_writes_guarded_column", "grant update (visibility) on freight.documents to rowfence_customer_write", "documents.visibility"),
    ("unused_permission", "drop policy remove on freight.equipment", "equipment.delete"),
    ("borrowed_permission", "alter policy remove on freight.drivers using (org_id = (select fence.org_with('portal.view')))", "remove on freight.drivers"),
    ("misplaced_permission", "alter policy change on freight.invoices with check (org_id = (select fence.org_with('invoices.view')))", "change on freight.invoices"),
    ("misplaced_permission", "alter policy read on freight.invoices using (org_id = (select fence.org_with('orders.view')))", "read on freight.invoices"),
    ("misplaced_permission", "alter policy read on lending.history using (org_id = (select fence.org_with('loans.create')))", "read on lending.history"),
    ("misplaced_permission", "alter policy add on lending.borrowers with check (org_id = (select fence.org_with('loans.delete')))", "add on lending.borrowers"),
    ("misplaced_permission", "do $$ begin execute replace(pg_get_functiondef('freight.void_invoice'::regproc), 'invoices.update', 'invoices.view'); end $$", "void_invoice"),
    ("misplaced_permission", "do $$ begin execute replace(pg_get_functiondef('freight.pay_carrier'::regproc), 'payments.update', 'notes.update'); end $$", "pay_carrier"),
    (
        "misplaced_permission",
        "create function freight.purge(note uuid) returns void language sql security definer set search_path = '' as $$
           select fence.require('notes.create'); delete from freight.notes where id = note
         $$; grant execute on function freight.purge to rowfence_staff_write",
        "freight.purge",
    ),
    ("permission_out_of_reach", "alter policy read on freight.notes to rowfence_staff, rowfence_carrier using (org_id = (select fence.org_with('notes.view')))", "read on freight.notes, for carrier"),
    ("misplaced_permission", "alter policy remove on lending.reports using (org_id = (select fence.org_with('reports.sync')))", "remove on lending.reports"),
    ("misplaced_permission", "alter policy remove on lending.leads using (org_id = (select fence.org_with('loans.delete')))", "remove on lending.leads"),
    ("permission_out_of_reach", "alter policy assign on freight.loads with check (org_id = (select fence.org_with('loads.update')))", "assign on freight.loads, for carrier"),
    ("permission_out_of_reach", "grant execute on function freight.settle_invoice to rowfence_customer_write", "settle_invoice"),
    ("action_bypassed", "grant update (status) on lending.credit_orders to rowfence_staff_write", "credit_orders.status"),
    ("action_bypassed", "grant update (status) on freight.payments to rowfence_staff_write", "freight.payments.status"),
    ("action_bypassed", "grant insert (status) on lending.loans to rowfence_staff_write", "lending.loans.status"),
    ("login_bypasses_rls", "create role sly login bypassrls in role rowfence_api", "sly"),
    ("login_bypasses_rls", "grant rowfence_owner to sly", "sly"),
    ("stale_standing", "begin; set local session_replication_role = replica; delete from core.member_roles where audience = 'carrier'; commit", "org "),
    ("drift", "alter policy issued_only on freight.invoices using (true)", "issued_only"),
    ("drift", "alter table freight.orders disable trigger fence_audit_update", "fence_audit_update"),
    ("drift", "alter view fence.pass reset (security_barrier)", "fence.pass"),
    ("drift", "revoke select on freight.shipments from rowfence_staff", "freight.shipments"),
    ("drift", "create policy extra on freight.orders to rowfence_staff using (true)", "extra"),
];

#[tokio::test]
async fn each_lint_is_quiet_then_fires_and_its_own_fix_quiets_it() {
    let world = World::new().await;
    let _roles = CLUSTER_ROLES.write().await;
    let url = &world.database.urls.migrate_url;
    assert_eq!(check(url, &Module::all_built_in().unwrap()).await.unwrap(), []);
    world.root.run("analyze").await;
    // That one's fault would reach every other test's roles, so `operations::logins` has it.
    let is_tried = |name: &&str| *name == "role_not_administered" || FAULTS.iter().any(|(lint, ..)| lint == name);
    assert!(lint_names().iter().all(is_tried));

    for (lint, fault, object) in FAULTS {
        let firing = async || {
            let mut findings = check(url, &[]).await.unwrap();
            findings.retain(|finding| finding.lint == *lint && finding.object.contains(object));
            findings
        };
        world.root.run(fault).await;
        let findings = firing().await;
        assert!(!findings.is_empty(), "{lint} missed `{fault}`");
        world.root.run(&findings[0].fix).await;
        assert_eq!(firing().await, [], "{}", findings[0].fix);
    }
    world.root.run("drop role sly").await;
}

#[tokio::test]
async fn the_command_fails_on_drift_and_migrate_mends_it() {
    let world = World::new().await;
    let _roles = CLUSTER_ROLES.read().await;
    let run = async |arguments: &[&str]| rowfence_on(&world.database.urls, arguments).output().await;
    world.root.run("create or replace view freight.lanes as select org_id, origin, destination, 0::bigint orders, 0::bigint weight_lbs, 0.0 average_price from freight.orders").await;
    let output = run(&["check", "--json"]).await.unwrap();
    let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &findings["findings"][1]["lint"]), (Some(1), &json!("view_not_invoker")));

    let mut modules = Module::all_built_in().unwrap();
    assert!(migrate(&world.database.urls.migrate_url, &modules).await.unwrap().reapplied);
    assert!(printed(run(&["check"]).await).contains("Findings: 0"));
    modules[1].definitions.pop();
    assert_eq!(check(&world.database.urls.migrate_url, &modules).await.unwrap()[0].object, "module freight");
}
