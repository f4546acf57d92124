//! `GET {path}:aggregate`.

use super::{PROJECTS, TASKS};
use crate::support::*;

#[tokio::test]
async fn sums_are_exact_and_periods_follow_the_zone() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let get = async |query: &str| admin.get(&format!("{TASKS}:aggregate?{query}")).await;
    assert_eq!(get("sum=cost").await.is(200), json!([{"count": 0, "sum": {"cost": null}}]));
    assert_eq!(get("groupBy=status").await.is(200), json!([]));
    let rows = json!([
        {"title": "a", "cost": "9999999999.99", "points": i64::MAX, "startsAt": "2030-03-31T22:30:00Z", "dueOn": "2030-05-05"},
        {"title": "b", "cost": "0.01", "points": i64::MAX, "startsAt": "2030-03-01T12:00:00Z", "dueOn": "2030-06-30"},
        {"title": "c", "startsAt": "infinity"},
        {"title": "hidden", "cost": "5.00", "isHidden": true},
    ]);
    admin.post(&format!("{TASKS}:import"), rows).await.is(200);
    assert_eq!(
        get("sum=cost,points&avg=cost&min=title,dueOn&max=cost").await.text(),
        r#"[{"count":3,"sum":{"cost":"10000000000.00","points":18446744073709551614},"avg":{"cost":"5000000000.00"},"min":{"title":"a","dueOn":"2030-05-05"},"max":{"cost":"9999999999.99"}}]"#
    );
    let as_strings = admin.header("prefer", "bigint=string").list(&format!("{TASKS}:aggregate?sum=points")).await;
    assert_eq!(as_strings[0]["sum"]["points"], "18446744073709551614");
    let starts = async |query: &str| admin.column(&format!("{TASKS}:aggregate?groupBy={query}"), "startsAt").await;
    assert_eq!(starts("startsAt:month").await, ["2030-03-01T00:00:00+00:00", "infinity"]);
    assert_eq!(
        starts("startsAt:month&timeZone=Europe/Paris").await,
        ["2030-03-01T00:00:00+01:00", "2030-04-01T00:00:00+02:00", "infinity"]
    );
    assert_eq!(starts("startsAt:year&timeZone=America/St_Johns&title=a").await, ["2030-01-01T00:00:00-03:30"]);
    assert_eq!(
        get("groupBy=dueOn:quarter&sort=-count&limit=1").await.is(200),
        json!([{"dueOn": "2030-04-01", "count": 2}])
    );
    for (query, words) in [
        ("sum=title", "numbers"),
        ("groupBy=details", "details"),
        ("groupBy=title:month", "no date"),
        ("groupBy=dueOn:hour", "week, day"),
        ("groupBy=dueOn:day,dueOn:year", "twice"),
        ("timeZone=Mars/Olympus", "timeZone"),
        ("timeZone=CET", "timeZone"),
        ("timeZone=UTC%2B3", "timeZone"),
        ("sort=cost", "count"),
    ] {
        get(query).await.refused_naming(400, "invalid_parameter", words);
    }
}

#[tokio::test]
async fn a_filter_on_children_multiplies_no_sum_and_groups_are_bounded() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let project = admin.create(PROJECTS, json!({"name": "Roof", "count": 7})).await;
    let rows: String = (0..10_001).map(|number| format!("t{number},{project}\n")).collect();
    admin.send("POST", &format!("{TASKS}:import"), format!("title,projectId\n{rows}")).await.is(200);
    let summed = admin.list(&format!("{PROJECTS}:aggregate?sum=count&tasks.status=open")).await;
    assert_eq!(summed, [json!({"_count": 1, "sum": {"count": 7}})]);
    admin.get(&format!("{TASKS}:aggregate?groupBy=title")).await.refused_naming(400, "too_many_groups", "10000");
    assert_eq!(admin.list(&format!("{TASKS}:aggregate?groupBy=title&title[ne]=t0")).await.len(), 10_000);
    assert_eq!(world.http("rival_admin").list(&format!("{TASKS}:aggregate")).await, [json!({"count": 0})]);
}
