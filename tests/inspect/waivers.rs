//! What `check` and `verify` object to until a module says that it is meant.

use rowfence::inspect::check::check;

use super::garage::{Garage, report_on};
use crate::support::*;

async fn lints(garage: &Garage) -> Vec<String> {
    let findings = check(garage.url(), &[]).await.unwrap();
    findings.into_iter().map(|finding| finding.lint).filter(|lint| lint != "unused_permission").collect()
}

#[tokio::test]
async fn a_lint_is_quieted_by_its_declaration_and_by_no_other() {
    let (garage, _roles) = (Garage::new().await, CLUSTER_ROLES.read().await);
    let writable = |column| format!("call fence.declare_writable('garage.jobs', '{{{column}}}', 'Meant.');");
    let used = |key, object| format!("call fence.use_permission('{key}', 'Meant.', {object});");
    let opened = |function| format!("call fence.declare_open_function('garage.{function}', 'Meant.');");
    let policy = |rest: &str, key: &str| {
        format!("create policy more on garage.{rest} (org_id = (select fence.org_with('{key}')));")
    };
    for (lint, mistake, right, wrong) in [
        (
            "party_writes_guarded_column",
            "grant update (status) on garage.jobs to rowfence_driver_write;".to_owned(),
            writable("status"),
            writable("plate"),
        ),
        (
            "action_bypassed",
            "grant update (status) on garage.jobs to rowfence_staff_write;".to_owned(),
            writable("status"),
            writable("plate"),
        ),
        (
            "misplaced_permission",
            policy("remarks for update to rowfence_staff_write using", "jobs.view"),
            used("jobs.view", "'policy more on garage.remarks'"),
            used("jobs.view", "'policy read on garage.remarks'"),
        ),
        (
            "borrowed_permission",
            policy("remarks for select to rowfence_staff using", "roles.manage"),
            used("roles.manage", "null"),
            used("jobs.view", "null"),
        ),
        (
            "definer_without_gate",
            "create or replace function garage.hours() returns text language sql security definer set search_path = ''
             return '9 to 5'; grant execute on function garage.hours to rowfence_driver;"
                .to_owned(),
            opened("hours"),
            opened("finish"),
        ),
    ] {
        garage.change("", &format!("{mistake} {wrong}")).await;
        assert_eq!(lints(&garage).await, [lint], "{mistake}");
        garage.change("", &format!("{mistake} {right}")).await;
        assert_eq!(lints(&garage).await, [""; 0], "{right}");
    }
}

#[tokio::test]
async fn what_modules_often_mean_needs_no_declaration() {
    let (garage, _roles) = (Garage::new().await, CLUSTER_ROLES.read().await);
    let with = |key| format!("(org_id = (select fence.org_with('{key}')))");
    let meant = format!(
        "create policy writers on garage.jobs for select to rowfence_staff using {updating};
         create policy remove on garage.remarks for delete to rowfence_staff_write using {updating};
         create policy of_job on garage.margins for select to rowfence_driver using {viewing};",
        updating = with("jobs.update"),
        viewing = with("jobs.view"),
    );
    garage.change("", &meant).await;
    assert_eq!(lints(&garage).await, [""; 0]);
}

#[tokio::test]
async fn a_function_may_reveal_one_table_and_be_given_its_arguments() {
    let garage = Garage::new().await;
    let total = "
        create or replace function garage.total(code text) returns numeric
        language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
        begin
          perform fence.require('jobs.view'), fence.require_audience('driver');
          perform fence.fail(400, 'invalid_value', 'No such code.') where (reverse(code) = 'x-y') is not true;
          return (select sum(amount) from garage.margins);
        end $$;
        grant execute on function garage.total to rowfence_driver;";
    let arguments = "call fence.declare_arguments('garage.total', $$select 'y-x' as code$$);";
    let revealed =
        |table| format!("{arguments} call fence.declare_revealed('garage.total', 'garage.{table}', 'Meant.');");
    for (declared, word) in
        [("", "untested"), (arguments, "failed"), (&revealed("jobs"), "failed"), (&revealed("margins"), "tested")]
    {
        garage.change("", &format!("{total} {declared}")).await;
        assert_eq!(report_on(&garage.verify().await, "total").word(), word, "{declared}");
    }
}

#[tokio::test]
async fn no_caller_can_waive_a_rule_or_use_the_cores_own_helpers() {
    let world = World::new().await;
    let analyst = Sql::connect(&text(&world.reporting_login("customer_a").await["url"])).await;
    analyst.run("set default_transaction_read_only = off").await;
    for caller in [world.sql("admin", "staff_write").await, analyst] {
        assert!(caller.run("select from freight.orders").await > 0);
        for table in ["waivers", "fixtures", "test_transactions", "search_indexes"] {
            caller.denies(&format!("delete from fence.{table}")).await;
            caller.denies(&format!("insert into fence.{table} default values")).await;
        }
        caller.denies("call fence.use_permission('orders.view', 'Meant.')").await;
        caller.denies("select fence.key_maker()").await;
        caller.denies("select core.derive_key_passes(null, null)").await;
    }
}
