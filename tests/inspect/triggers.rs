//! Triggers with rights of their own, which can leak behind policies that are sound.

use super::garage::{Garage, assert_caught, report_on};
use crate::support::*;

const REMARKING: &str = "
    create policy add on garage.remarks for insert to rowfence_driver_write
      with check (org_id = (select fence.org_with('jobs.update')));
    grant insert (job_id, body) on garage.remarks to rowfence_driver_write;";

fn trigger(event: &str, body: &str) -> String {
    format!(
        "{REMARKING}
         create or replace function garage.fired() returns trigger
         language plpgsql security definer set search_path = pg_catalog, pg_temp as $$ begin {body}; return new; end $$;
         create trigger fired {event} for each row execute function garage.fired();"
    )
}

#[tokio::test]
async fn a_trigger_that_shows_or_changes_a_hidden_row_is_caught() {
    let (remark, job) = ("before insert on garage.remarks", "before update on garage.jobs");
    let hiding = "update garage.remarks set is_private = true";
    let plates = "(select string_agg(plate, ' ') from garage.jobs)";
    let mistakes = [
        (
            trigger(remark, &format!("new.body := new.body || {plates}")),
            "inserts into garage.remarks and gets a value from a row of garage.jobs",
        ),
        // It runs before the policies refuse the row.
        (
            trigger(
                remark,
                "perform fence.require_state('job', status, 'booked') from garage.jobs where id = new.job_id",
            ),
            "gets another answer than for no row",
        ),
        (trigger(job, hiding), "updates garage.jobs and changes a row of garage.remarks that is someone else's"),
        (
            trigger(job, "new.mileage := (select sum(amount) from garage.margins where job_id = new.id)"),
            "depends on a row of garage.margins",
        ),
        (
            trigger(job, hiding).replace("for each row", "for each row when (new.mileage > 150000)"),
            "changes a row of garage.remarks",
        ),
        (
            trigger("after update on garage.jobs initially deferred", hiding)
                .replace("create trigger", "create constraint trigger"),
            "changes a row of garage.remarks",
        ),
        (trigger(job, &format!("raise notice '%', {plates}")), "gets a value from a row of garage.jobs"),
        (trigger(job, &format!("raise 'no' using hint = {plates}")), "gets a value from a row of garage.jobs"),
    ];
    assert_caught(&mistakes.each_ref().map(|(new, words)| ("", new.as_str(), "fired", *words))).await;
}

#[tokio::test]
async fn a_trigger_that_keeps_to_the_writers_own_rows_is_tested() {
    let garage = Garage::new().await;
    for sound in [
        trigger(
            "before insert on garage.remarks",
            "perform fence.require('jobs.view'), fence.require_audience('driver');
             perform fence.require_state('job', status, 'booked') from garage.jobs
             where id = new.job_id and driver_id = fence.party_id()",
        ),
        trigger("after update on garage.jobs", "update garage.remarks set is_private = true where job_id = new.id"),
    ] {
        garage.change("", &sound).await;
        let reports = garage.verify().await;
        let report = report_on(&reports, "fired");
        assert!(report.word() == "tested" && report.verdict.attempts > 5, "{report:?}");
    }
}

#[tokio::test]
async fn a_lookup_behind_a_condition_is_caught_and_a_counter_can_be_declared() {
    let garage = Garage::new().await;
    let root = Sql::connect(&garage.database.urls.superuser_url).await;
    root.run("alter table garage.jobs add earlier_job_id uuid, add is_repeat boolean not null default false").await;
    let booking = "create policy add on garage.jobs for insert to rowfence_driver_write
          with check (org_id = (select fence.org_with('jobs.update')));
        grant insert (driver_id, plate, earlier_job_id, is_repeat) on garage.jobs to rowfence_driver_write;";
    let copying =
        "if new.is_repeat then select plate into new.plate from garage.jobs where id = new.earlier_job_id; end if";
    let numbering = "new.mileage := (select count(*) from garage.margins)";
    let declared = "call fence.declare_revealed('garage.fired', 'garage.margins', 'Meant.');";
    for (body, more, word) in [(copying, "", "failed"), (numbering, "", "failed"), (numbering, declared, "tested")] {
        garage.change("", &format!("{booking} {} {more}", trigger("before insert on garage.jobs", body))).await;
        assert_eq!(report_on(&garage.verify().await, "fired").word(), word, "{body}");
    }
}
