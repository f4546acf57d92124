//! Triggers with rights of their own, which can leak behind policies that are sound.

use super::garage::{Garage, assert_caught, report_on};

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
    let mistakes = [
        (
            trigger(remark, "new.body := new.body || (select string_agg(plate, ' ') from garage.jobs)"),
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
        (
            trigger(job, "update garage.remarks set is_private = true"),
            "updates garage.jobs and changes a row of garage.remarks that is someone else's",
        ),
        (
            trigger(job, "new.mileage := (select sum(amount) from garage.margins where job_id = new.id)"),
            "depends on a row of garage.margins",
        ),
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
