//! Mistakes in a module's files, each of which `verify` must catch with no data to help it.

use rowfence::inspect::verify::{Breadth, Status, Verifier};

use super::garage::{Garage, assert_caught, report_on};
use crate::support::*;

const OWN: &str = "using (driver_id = (select * from fence.my_party_id()));";
const DEFINER: &str = "language sql stable security definer set search_path = pg_catalog, pg_temp";

#[tokio::test]
async fn a_sound_module_is_proved_on_an_empty_database_and_nothing_stays() {
    let garage = Garage::new().await;
    let reports = garage.verify().await;
    let words: Vec<_> = reports.iter().map(|report| (report.is_function, report.word())).collect();
    assert_eq!(words, [vec![(false, "proved"); 4], vec![(true, "tested"); 3]].concat(), "{reports:#?}");
    let root = Sql::connect(&garage.database.urls.superuser_url).await;
    assert_eq!(
        root.run("select from core.orgs union all select from core.users union all select from garage.jobs").await,
        0
    );
}

#[tokio::test]
async fn a_policy_that_asks_for_no_permission_is_caught() {
    let margins = "using (org_id = (select fence.org_with('margins.view')))";
    assert_caught(&[
        (margins, "using (true)", "margins", "with no permission, as rowfence_staff, reads rows"),
        (
            margins,
            "using (amount < -500 or org_id = (select fence.org_with('margins.view')))",
            "margins",
            "no permission",
        ),
        (
            "with check (org_id = (select fence.org_with('jobs.update')))",
            "with check (true)",
            "jobs",
            "can change a row",
        ),
        ("using (org_id = (select fence.org_with('margins.delete')))", "using (true)", "margins", "can delete a row"),
        (
            "",
            "create policy add on garage.remarks for insert to rowfence_driver_write with check (true);
             grant insert (job_id, body) on garage.remarks to rowfence_driver_write;",
            "remarks",
            "with only jobs.view, as rowfence_driver, can create a row",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_rule_that_lets_through_other_rows_is_caught() {
    let or = |branch: &str| format!("using (driver_id = (select * from fence.my_party_id()) or {branch});");
    assert_caught(&[
        (OWN, &or("status = 'recalled'"), "jobs", "reads a row of another party"),
        // No row that `verify` makes is like this.
        (OWN, &or("mileage % 1000 = 777 and discount > 90"), "jobs", "own has a branch that no claim accounts for"),
        ("(remarks.org_id, remarks.job_id)", "(org_id, id)", "remarks", "reads a row whose parent is someone else's"),
        ("remark_id in (select r.id from garage.remarks r)", "exists (select from garage.remarks)", "photos", "parent"),
    ])
    .await;
}

#[tokio::test]
async fn a_function_that_lacks_a_gate_is_caught() {
    assert_caught(&[
        ("perform fence.require('jobs.update');", "", "finish", "with no permission"),
        (" and (org_id = fence.org_as('staff') or driver_id = fence.party_id())", "", "finish", "someone else's"),
        (
            "id = job and status = 'on_ramp' and (",
            "id = job and status = 'on_ramp' and (plate <> '' or ",
            "finish",
            "else's",
        ),
        (
            "fence.require_audience('staff'), ",
            "",
            "waive",
            "a driver member, as rowfence_staff_write, changes garage.jobs",
        ),
    ])
    .await;
}

#[tokio::test]
async fn an_answer_that_tells_of_hidden_rows_is_caught() {
    let function = |signature: &str, body: &str| {
        format!(
            "create or replace function garage.leak{signature} {DEFINER} as $$ select fence.require('jobs.view'); {body} $$;
             grant execute on function garage.leak to rowfence_driver;"
        )
    };
    let search =
        function("(word text) returns setof text", "select plate from garage.jobs where strpos(plate, word) > 0");
    let sum = "select sum(amount) from garage.margins m join garage.jobs j on j.id = job_id
               where j.id = job and driver_id = fence.party_id()";
    let view =
        "create or replace view garage.priced with (security_invoker) as select id, garage.leak(id) from garage.jobs;
                grant select on garage.priced to rowfence_driver;";
    let private =
        "select count(*) from garage.remarks join garage.jobs j on j.id = job_id where driver_id = fence.party_id()";
    assert_caught(&[
        (" where driver_id = fence.party_id();\n$$", ";\n$$", "job_count", "depends on a row of garage.jobs"),
        ("", &search, "leak", "gets a value from a row of garage.jobs"),
        ("", &(function("(job uuid) returns numeric", sum) + view), "priced", "depends on a row of garage.margins"),
        ("", &function("() returns bigint", private), "leak", "depends on a row of garage.remarks"),
        (
            "",
            &function("(job uuid) returns boolean", "select exists (select from garage.jobs where id = job)"),
            "leak",
            "another answer",
        ),
    ])
    .await;
}

#[tokio::test]
async fn what_is_meant_can_be_declared_and_no_more_passes() {
    let garage = Garage::new().await;
    let recalled = "using (driver_id = (select * from fence.my_party_id()) or status = 'recalled')
                      with check (driver_id = (select * from fence.my_party_id()));";
    let claim = |status: &str| {
        format!(
            "call fence.claim('garage.jobs', 'driver', 'own or so', $$t.driver_id = caller.party_id or t.status = '{status}'$$);"
        )
    };
    let margins = "using (org_id = (select fence.org_with('margins.view')));";
    let open = |rule: &str| {
        format!("using (amount > 0); call fence.declare_open('garage.margins', 'staff', 'gains', '{rule}');")
    };
    for (old, new, name, word) in [
        (OWN, format!("{recalled} {}", claim("recalled")), "jobs", "proved"),
        (OWN, format!("{recalled} {}", claim("done")), "jobs", "failed"),
        (margins, open("t.amount > 0"), "margins", "proved"),
        (margins, open("t.amount > 1000"), "margins", "failed"),
    ] {
        garage.change(old, &new).await;
        assert_eq!(report_on(&garage.verify().await, name).word(), word, "{new}");
    }
}

#[tokio::test]
async fn a_row_that_cannot_be_guessed_is_named_and_a_fixture_supplies_it() {
    let garage = Garage::new().await;
    let root = Sql::connect(&garage.database.urls.superuser_url).await;
    root.run("alter table garage.jobs add constraint plate_form check (plate ~ '^[A-Z]{2}[0-9]+ GB$')").await;
    // A function hides this rule from the proof, so only rows can show that it holds.
    let opaque = "using (garage.is_own(driver_id));";
    let helper = "call fence.protect('garage.jobs');
        create or replace function garage.is_own(driver uuid) returns boolean language sql stable return driver = fence.party_id();
        grant execute on function garage.is_own to rowfence_driver;
        create policy own on garage.jobs as restrictive to rowfence_driver";
    let old = format!(
        "call fence.protect('garage.jobs');\ncreate policy own on garage.jobs as restrictive to rowfence_driver\n  {OWN}"
    );
    garage.change(&old, &format!("{helper} {opaque}")).await;
    let reports = garage.verify().await;
    let jobs = report_on(&reports, "jobs");
    assert!(
        jobs.word() == "untested" && jobs.verdict.untested.iter().any(|gap| gap.contains("plate_form")),
        "{jobs:?}"
    );
    assert_eq!(garage.run(&["verify", "--module", "garage"]).await.status.code(), Some(0));
    assert_eq!(garage.run(&["verify", "--module", "garage", "--strict"]).await.status.code(), Some(1));

    let fixture = "call fence.declare_fixture('garage.jobs', $$select 'AB' || n || ' GB' as plate$$);";
    garage.change(&old, &format!("{helper} {opaque} {fixture}")).await;
    let reports = garage.verify().await;
    assert!(reports.iter().all(|report| ["proved", "tested"].contains(&report.word())), "{reports:#?}");
    assert_eq!(report_on(&reports, "jobs").word(), "tested");
}

#[tokio::test]
async fn a_policy_that_only_looks_sound_is_not_proved() {
    let change = "using (true) with check (org_id = (select fence.org_with('jobs.update')));";
    let of_job =
        "using (exists (select from garage.jobs j where (j.org_id, j.id) = (remarks.org_id, remarks.job_id)));";
    let claim = "using (not is_private); call fence.claim('garage.remarks', 'driver', 'some', 'not t.is_private or t.id = caller.member_id');";
    let open = "using (true) with check (mileage = 0);
                call fence.declare_open('garage.jobs', 'member', 'new cars', 't.mileage = 0', '{change}');";
    let signed = "call fence.claim('garage.jobs', 'driver', 'new cars', 'mileage = 0', 'create');";
    assert_caught(&[
        (
            "change on garage.jobs for update",
            "change on garage.jobs for all",
            "jobs",
            "as rowfence_staff_write, reads rows",
        ),
        (change, "using (mileage = 1) with check (mileage = 2);", "jobs", "change with no permission"),
        (change, open, "jobs", "change with no permission"),
        (of_job, claim, "remarks", "parent is someone else's"),
        ("", signed, "jobs", "keeps a row from becoming a row outside"),
    ])
    .await;
}

#[tokio::test]
async fn a_leak_behind_an_odd_argument_or_a_threshold_is_caught() {
    let function = |signature: &str, body: &str| {
        format!(
            "create or replace function garage.leak{signature} {} as $$ select fence.require('jobs.view'); {body} $$;
             grant execute on function garage.leak to rowfence_driver;",
            DEFINER.replace(" stable", "")
        )
    };
    let mistakes = [
        function("(which bigint) returns boolean", "select count(*) > 0 from garage.photos p where p.id = $1"),
        function("(ref text) returns int", "select mileage from garage.jobs where id::text = lower(trim(ref))"),
        function("(p jsonb) returns void", "update garage.jobs set mileage = 1 where id = (p ->> 'job')::uuid"),
        function("() returns setof text", "select plate from garage.jobs where mileage > 150000"),
    ];
    assert_caught(&mistakes.each_ref().map(|mistake| ("", mistake.as_str(), "leak", "a driver member, as"))).await;
}

#[tokio::test]
async fn a_count_of_a_colleagues_rows_is_caught() {
    let garage = Garage::new().await;
    let root = Sql::connect(&garage.database.urls.superuser_url).await;
    root.run("alter table garage.margins add member_id uuid").await;
    let counting = |whose: &str| {
        format!(
            "create policy own on garage.margins as restrictive to rowfence_staff
               using (member_id = (select * from fence.my_member_id()));
             call fence.claim('garage.margins', 'staff', 'their own', 't.member_id = caller.member_id');
             create or replace function garage.tally(member_id uuid) returns bigint {DEFINER} as $$
               select fence.require('margins.view'); select count(*) from garage.margins m where m.member_id = $1 {whose} $$;
             grant execute on function garage.tally to rowfence_staff;"
        )
    };
    for (whose, word) in [("", "failed"), ("and $1 = fence.member_id()", "tested")] {
        garage.change("", &counting(whose)).await;
        assert_eq!(report_on(&garage.verify().await, "tally").word(), word);
    }
}

#[tokio::test]
async fn a_branch_in_a_policys_own_function_is_caught() {
    let helper = "
        create or replace function garage.is_own(driver uuid, miles int) returns boolean language sql stable
        return driver = fence.party_id() or miles > 150000;
        grant execute on function garage.is_own to rowfence_driver;
        alter policy own on garage.jobs using (garage.is_own(driver_id, mileage));";
    assert_caught(&[("", helper, "jobs", "reads a row of another party")]).await;
}

#[tokio::test]
async fn a_view_whose_writes_go_to_a_trigger_is_not_called_proved() {
    let garage = Garage::new().await;
    let view = "
        create or replace view garage.plates with (security_invoker) as select org_id, id, plate from garage.jobs;
        create or replace function garage.ignore() returns trigger language plpgsql as $$ begin return new; end $$;
        create trigger ignore instead of update on garage.plates for each row execute function garage.ignore();
        grant select on garage.plates to rowfence_driver;";
    for (grant, word) in
        [("", "proved"), ("grant update (plate) on garage.plates to rowfence_driver_write;", "untested")]
    {
        garage.change("", &format!("{view} {grant}")).await;
        assert_eq!(report_on(&garage.verify().await, "plates").word(), word);
    }
}

#[tokio::test]
async fn verify_leaves_real_users_unlocked_between_attempts() {
    let world = World::new().await;
    let breadth = Breadth { orgs: 3, members: 4 };
    let verifier = Verifier::open(&world.database.urls.migrate_url, breadth).await.unwrap();
    assert!(verifier.verify(&["pages.live_pages".to_owned()]).await.unwrap()[0].attempts > 0);
    for table in ["users", "orgs", "members"] {
        assert!(world.root.run(&format!("select from core.{table} for update nowait")).await > 0);
    }
}

#[tokio::test]
async fn stages_that_need_the_same_row_take_turns() {
    let garage = Garage::new().await;
    let root = Sql::connect(&garage.database.urls.superuser_url).await;
    root.run(
        "create function public.tally() returns trigger language plpgsql as $$
         begin perform pg_advisory_xact_lock(1), pg_sleep(1.5); return new; end $$;
         create trigger tally before insert on core.orgs for each row execute function public.tally()",
    )
    .await;
    let verifier = Verifier::open(garage.url(), Breadth { orgs: 1, members: 1 }).await.unwrap();
    let mut stages = 0;
    let names = ["core.teams".to_owned(), "garage.finish".to_owned()];
    let reports = verifier.report(&names, &[], |name, _, _| stages += usize::from(name.starts_with("making"))).await;
    assert!(reports.unwrap().iter().map(|report| report.verdict.status).eq([Status::Passed; 2]));
    assert_eq!(stages, 3);
}

/// The feed runs under a role of its own, so a rule that names the role in force holds for a list and not for it.
#[tokio::test]
async fn a_rule_that_the_feed_would_read_differently_is_caught() {
    let rule = |condition: &str| {
        format!(
            "create policy odd on garage.jobs as restrictive for select to rowfence_driver using ({condition});
             call fence.expose('garage.jobs', 'driver', '/followed-jobs');"
        )
    };
    assert_caught(&[
        ("", &rule("current_user <> 'rowfence_driver'"), "jobs", "hears the id of a row that they cannot read"),
        ("", &rule("current_user ~ '^rowfence_driver'"), "jobs", "does not hear of a row that they read"),
    ])
    .await;

    let garage = Garage::new().await;
    garage.change("", &rule("true")).await;
    assert_eq!(report_on(&garage.verify().await, "jobs").verdict.status, Status::Passed);
    let root = Sql::connect(&garage.database.urls.superuser_url).await;
    root.run("alter table garage.jobs disable trigger fence_feed_delete").await;
    let reports = garage.verify().await;
    assert!(format!("{:?}", report_on(&reports, "jobs")).contains("misses changes to garage.jobs"), "{reports:#?}");
}
