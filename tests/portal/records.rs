//! The workspace's records and forms.

use super::APP;
use crate::support::*;

#[tokio::test]
async fn a_form_takes_each_type_and_an_edit_changes_only_what_was_changed() {
    let world = World::with_tracker().await;
    let (admin, api) = (world.browser("admin"), world.http("admin"));
    let project = api.create("/tracker/projects", json!({"name": "<b>Oak</b>"})).await;
    let blank = admin.get(&format!("{APP}/tracker/tasks?_do=create&projectId={project}")).await.form("create");
    assert_eq!((blank.value("projectId"), blank.value("priority")), (&*project, "normal"));
    let typed = blank.with(&[
        ("title", "nothing"),
        ("points", "9007199254740993"),
        ("cost", "1,250.50"),
        ("ratio", "0.1"),
        ("isLocked", "true"),
        ("startsAt", "2030-01-31T14:30"),
        ("opensAt", "08:15"),
        ("tags", "a, b\nc"),
        ("details", r#"{"exact": 0.12345678901234567890123}"#),
    ]);
    let refused = typed.send(&admin).await;
    refused.says("“Title” breaks the rule").is(400);
    for (name, value) in typed.fields.iter().filter(|(name, _)| name != "_once") {
        assert_eq!(refused.form("create").value(name), value, "{name}");
    }
    typed.with(&[("title", "Fit"), ("details", "{")]).send(&admin).await.says("“Details” is not valid JSON");
    let made = typed.with(&[("title", "Fit")]).send(&admin).await;
    made.says("The task is created")
        .says("Project <b>Oak</b>")
        .says("9,007,199,254,740,993")
        .says("31 Jan 2030, 14:30 UTC");
    assert!(!made.text().contains("<b>Oak"));

    // These are values that no input holds exactly.
    world
        .root
        .run("update tracker.tasks set starts_at = starts_at + '0.123456 s', due_on = 'infinity', code = E'a\\r\\nb'")
        .await;
    let stored = "select (points, cost, ratio, is_locked, is_hidden, starts_at, opens_at, tags, details, due_on, code)::text from tracker.tasks";
    let before = world.root.value(stored).await;
    assert!(
        before.starts_with("(9007199254740993,1250.50,0.1,t,f,")
            && before.contains("4567890123}")
            && before.contains("a, b"),
        "{before}"
    );
    let edit = admin.get(&made.link("Edit").unwrap()).await.form("update");
    edit.send(&admin).await.says("You changed nothing");
    edit.with(&[("title", "Fit out")]).send(&admin).await.says("The task is saved");
    assert_eq!(world.root.value(stored).await, before);
    edit.with(&[("isLocked", "false"), ("tags", ""), ("details", &edit.value("details").replace("exact", "kept"))])
        .send(&admin)
        .await
        .says("saved");
    let after = world.root.value("select (title, is_locked, tags, details -> 'kept')::text from tracker.tasks").await;
    assert_eq!(after, "(\"Fit out\",f,,0.12345678901234567890123)");

    // The same field, changed by someone else since, is overwritten only knowingly.
    let clash = edit.with(&[("title", "Mine")]).send(&admin).await;
    clash.says("“Title” was changed to “Fit out”").is(409);
    clash.form("update").send(&admin).await.says("Mine Open");
}

#[tokio::test]
async fn a_record_offers_what_is_allowed_now_and_a_step_is_for_the_version_that_was_shown() {
    let world = World::new().await;
    let (customer, staff) = (world.browser("customer_a"), world.http("dispatcher"));
    let id = &staff.column("/freight/quotes?q=Phoenix", "id").await[0];
    let path = format!("{APP}/customer-portal/quotes/{id}");
    let accept = customer.get(&customer.get(&path).await.link("Accept").unwrap()).await.says("1,790.00").form("accept");
    staff.post(&format!("/freight/quotes/{id}/reprice"), json!({"price": "2100"})).await.is(200);
    let refused = accept.send(&customer).await;
    refused.says("changed after you opened it").says("2,100.00").is(412);
    assert_eq!(staff.get(&format!("/freight/quotes/{id}")).await.is(200)["status"], "priced");

    let accepted = refused.form("accept").send(&customer).await;
    assert_eq!(accepted.says("The quote is now accepted").link("Accept"), None);
    assert!(customer.get(&format!("{path}?_do=decline")).await.says("cannot be done").actions().is_empty());

    world.give_role("customer_a", "customer_viewer").await;
    let orders = format!("{APP}/customer-portal/orders");
    let list = customer.get(&orders).await;
    assert_eq!((list.link("New order"), list.link("Import")), (None, None));
    assert_eq!(customer.get(&list.link("Stockton, CA").unwrap()).await.link("Edit"), None);
    customer.submit(&format!("{orders}?_do=create"), &[("action", "create"), ("origin", "Reno")]).await.is(403);
}

#[tokio::test]
async fn a_record_shows_the_related_records_files_and_history_that_its_reader_may_see() {
    let world = World::new().await;
    let id = &world.http("admin").column("/freight/orders?q=Portland", "id").await[0];
    let staff = world.browser("admin").get(&format!("{APP}/freight/orders/{id}")).await;
    staff.says("Crossway Trucking").says("Carrier check.txt").says("Regular lane");
    staff.says("moved the order “Fresno, CA → Portland, OR” from in transit to delivered");
    let customer = world.browser("customer_a");
    let own = customer.get(&format!("{APP}/customer-portal/orders/{id}")).await;
    own.says("Proof of delivery.txt").says("History When What happened");
    own.never_says("Crossway").never_says("Carrier check").never_says("Regular lane").never_says("moved the order");
    let file = customer.get(&own.link("Download").unwrap()).await;
    assert!(file.text().starts_with("Received in good order") && file.header("content-security-policy") == "sandbox");
    let hidden = &world.http("admin").column("/freight/documents?visibility=staff", "id").await[0];
    customer.get(&format!("{APP}/customer-portal/documents/{hidden}?_do=download")).await.is(403);
}

#[tokio::test]
async fn any_text_can_be_a_key_and_a_column_can_have_a_parameters_name() {
    let world = World::with_tracker().await;
    let admin = world.browser("admin");
    for email in ["a/b@mail.example", "ends with a dot.", "50%25, or ?more#", "é"] {
        let form = admin.get(&format!("{APP}/tracker/seats?_do=create")).await.form("create");
        form.with(&[("email", email)]).send(&admin).await.says("The seat is created").says(email);
        let record = admin.get(&admin.get(&format!("{APP}/tracker/seats")).await.link(email).unwrap()).await;
        admin.get(&record.link("Delete").unwrap()).await.form("delete").send(&admin).await.says("is deleted");
    }
    assert_eq!(world.root.run("select from tracker.seats").await, 0);

    world
        .http("admin")
        .create("/tracker/projects", json!({"name": "Oak", "count": 7, "allowed": false, "fields": "x"}))
        .await;
    let list = admin.get(&format!("{APP}/tracker/projects")).await;
    let record = admin.get(&list.link("Oak").unwrap()).await;
    admin
        .get(&record.says("Count 7").link("Delete").unwrap())
        .await
        .form("delete")
        .send(&admin)
        .await
        .says("is deleted");
}

#[tokio::test]
async fn a_loan_is_moved_and_shared_through_declared_pickers() {
    let world = World::new().await;
    let officer = world.browser("officer_a");
    let form = officer.get(&format!("{APP}/lending/loans?_do=create")).await.form("create");
    form.with(&[("borrowerName", "Ann Teak"), ("rate", "6,125")])
        .send(&officer)
        .await
        .says("“Rate (%)” must be a decimal");
    let loan = form.with(&[("borrowerName", "Ann Teak"), ("amount", "300,000")]).send(&officer).await;
    let step = officer.get(&loan.link("Change status").unwrap()).await;
    step.says("Processing").never_says("Funded");
    step.form("transition").with(&[("status", "processing")]).send(&officer).await.says("The loan is now processing");
    let share = officer.get(&loan.link("Share").unwrap()).await;
    let shared = share
        .says("Loan Officer B")
        .form("share")
        .with(&[("memberId", &world.member_id("officer_b"))])
        .send(&officer)
        .await;
    shared.says("Holders").says("Loan Officer B");
    assert_eq!(world.http("officer_b").list("/lending/loans?q=Teak").await.len(), 1);

    // What is typed for a record that has gone is shown, and a deleted loan is restored from its own list.
    world.give_only("officer_a", &["loans.view", "loans.update", "loans.delete"]).await;
    let (edit, loan) = (
        officer.get(&loan.link("Edit").unwrap()).await,
        officer.get(&loan.link("Edit").unwrap().replace("update", "delete")).await,
    );
    loan.form("delete").send(&officer).await.says("is deleted");
    edit.form("update")
        .with(&[("purpose", "A boat")])
        .send(&officer)
        .await
        .says("What you typed Purpose A boat")
        .is(404);
    let deleted =
        officer.get(&officer.get(&format!("{APP}/lending/deleted-loans")).await.link("Ann Teak").unwrap()).await;
    officer.get(&deleted.link("Restore").unwrap()).await.form("restore").send(&officer).await.says("Restore: done");
    assert_eq!(world.http("officer_b").list("/lending/loans?q=Teak").await.len(), 1);

    let (admin, leaver) = (world.browser("admin"), world.member_id("officer_a"));
    world.http("admin").delete(&format!("/members/{leaver}")).await.is(204);
    let form = admin.get(&format!("{APP}/lending/reassign")).await.says("Loan Officer A").form("reassign");
    form.with(&[("fromMemberId", &leaver), ("toMemberId", &world.member_id("officer_b"))])
        .send(&admin)
        .await
        .says("Result");
    assert!(!world.sql("rival_admin", "staff").await.column("select id from lending.staff()").await.contains(&leaver));
    world.sql("officer_b", "staff").await.refuses("select lending.staff()", "missing_permission").await;
}

#[tokio::test]
async fn a_modules_settings_keep_what_someone_else_has_changed() {
    let world = World::new().await;
    let (admin, api) = (world.browser("admin"), world.http("admin"));
    let form = admin.get(&format!("{APP}/lending/settings")).await.form("settings");
    assert_eq!(form.value("strictUnderwriting"), "false");
    api.put("/lending/settings", json!({"strictUnderwriting": true})).await.is(200);
    let shown = form.send(&admin).await.says("You changed nothing").form("settings");
    assert_eq!(shown.value("strictUnderwriting"), "true");
    shown.with(&[("strictUnderwriting", "false")]).send(&admin).await.says("is saved");
    assert_eq!(api.get("/lending/settings").await.is(200)["strictUnderwriting"], false);
}

#[tokio::test]
async fn a_parent_that_is_hidden_is_said_to_be_so_and_is_not_named() {
    let world = World::with_tracker().await;
    world.http("admin").post("/tracker/tasks", json!({"title": "Fell"})).await.is(201);
    world.http("admin").post("/tracker/tasks", json!({"title": "Saw", "parentId": "1"})).await.is(201);
    let child = async || world.browser("admin").get(&format!("{APP}/tracker/tasks/2")).await;
    child().await.says("Parent Fell").never_says("Not yours");
    world.root.run("update tracker.tasks set is_hidden = true where id = 1").await;
    child().await.says("Parent 1 Not yours to see").never_says("Fell");
}
