//! `fields`, `expand`, labels, and filters and sorts that reach a relation.

use rowfence::inspect::verify::{Breadth, Status, Verifier};

use super::{ORDERS, PROJECTS, SEATS, TASKS};
use crate::support::*;

async fn add_task(client: &Client, body: Value) -> Value {
    client.post(TASKS, body).await.is(201)
}

async fn titles(client: &Client, query: &str) -> String {
    client.column(&format!("{TASKS}?sort=id&{query}"), "title").await.join(" ")
}

#[tokio::test]
async fn a_nested_record_is_spelled_as_at_its_own_route() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let project = admin.create(PROJECTS, json!({"name": "Roof"})).await;
    let task = add_task(&admin, json!({
        "projectId": project, "title": "A \"quote\" }", "points": 9007199254740993_i64, "cost": "10.50", "ratio": 0.1,
        "dueOn": "0044-03-15 BC", "startsAt": "2030-01-31T12:00:00.25Z", "opensAt": "09:30:00", "tags": ["a", null],
        "details": {"size": 1.50}, "seal": "AAEC",
    })).await;
    let child = add_task(&admin, json!({"title": "Child", "parentId": task["id"], "follows": task["id"]})).await;
    for client in [admin.clone(), admin.header("prefer", "bigint=string")] {
        let alone = client.get(&format!("{TASKS}/{}", task["id"])).await.text();
        for path in [format!("{PROJECTS}/{project}?expand=tasks"), format!("{TASKS}?expand=parent&count=true")] {
            let whole = client.get(&path).await.text();
            assert!(whole.contains(&alone), "{whole} lacks {alone}");
        }
    }

    let read = async |query: &str| admin.get(&format!("{TASKS}/{}?{query}", child["id"])).await.is(200);
    let chosen = json!({"title": "Child", "parent": {"id": task["id"], "project": {"name": "Roof"}}, "project": null});
    assert_eq!(read("fields=title,parent.id,parent.project.name,project").await, chosen);
    // A column with no Id gives its name to the record only if that is asked for.
    assert_eq!(read("expand=follows").await["follows"], task);
    let both = read("expand=followsRecord,parent.tasksByParent").await;
    assert_eq!(
        (&both["follows"], &both["followsRecord"], &both["parent"]["tasksByParent"]),
        (&task["id"], &task, &json!([child]))
    );

    let agenda = admin.list("/tracker/agenda-items?expand=plan&sort=number").await;
    assert_eq!((&agenda[0]["plan"]["name"], &agenda[1]["plan"]), (&json!("Roof"), &Value::Null));
    for name in ["agendaItems", "agenda-items"] {
        assert_eq!(admin.list(&format!("{PROJECTS}?expand={name}")).await[0][name][0]["number"], task["id"]);
    }
    let csv = admin.header("accept", "text/csv");
    assert_eq!(csv.get(&format!("{TASKS}?fields=title,cost&title=Child")).await.text(), "title,cost\r\nChild,\r\n");
    csv.get(&format!("{TASKS}?expand=project")).await.refused_naming(400, "invalid_parameter", "expand");
}

#[tokio::test]
async fn a_column_keeps_its_name_as_a_parameter_and_as_a_key() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    admin.create(PROJECTS, json!({"name": "Roof", "fields": "name", "allowed": false, "count": 3})).await;
    admin.create(PROJECTS, json!({"name": "Wall", "allowed": true, "count": 3})).await;
    assert_eq!(
        admin.list(&format!("{PROJECTS}?fields=name&_fields=name,allowed&_allowed=true")).await,
        [json!({"name": "Roof", "allowed": false, "_allowed": ["delete"]})]
    );
    assert_eq!(admin.column(&format!("{PROJECTS}?allowed=true"), "name").await, ["Wall"]);
    assert_eq!(admin.list(&format!("{PROJECTS}:aggregate?groupBy=count")).await, [json!({"count": 3, "_count": 2})]);
}

#[tokio::test]
async fn only_what_the_audience_has_can_be_named_and_a_hidden_record_is_as_none() {
    let world = World::with_tracker().await;
    let (admin, customer, technician) = (world.http("admin"), world.http("customer_a"), world.http("technician"));
    for query in ["expand=loads", "expand=notes", "fields=loads.rate", "loads.rate[gt]=0", "sort=customer.name"] {
        let unknown = customer.get(&format!("{ORDERS}?{query}")).await.is(400);
        let made_up = query.replace("loads", "lords").replace("notes", "nodes").replace("customer", "costumer");
        assert_eq!(unknown["code"], customer.get(&format!("{ORDERS}?{made_up}")).await.is(400)["code"]);
        admin.get(&format!("/freight/orders?{query}")).await.is(200);
    }

    let private = admin.create(PROJECTS, json!({"name": "Secret", "isPrivate": true})).await;
    let open = admin.create(PROJECTS, json!({"name": "Open"})).await;
    for (title, project) in [("private", json!(private)), ("none", Value::Null), ("open", json!(open))] {
        add_task(&admin, json!({"title": title, "projectId": project})).await;
    }
    admin.post(TASKS, json!({"title": "hidden", "projectId": open, "isHidden": true})).await.is(204);
    world.give_only("technician", &["tasks.view", "projects.view"]).await;
    let names = async |client: &Client| {
        let tasks = client.list(&format!("{TASKS}?expand=project,projectLabel&sort=id")).await;
        json!(tasks.iter().map(|task| json!([task["project"]["name"], task["projectLabel"]])).collect::<Vec<_>>())
    };
    assert_eq!(names(&admin).await, json!([["Secret", null], [null, null], ["Open", "Open"]]));
    assert_eq!(names(&technician).await, json!([[null, null], [null, null], ["Open", "Open"]]));
    assert_eq!(titles(&admin, "project.name=Secret").await, "private");
    for (query, found) in [
        ("project.name=Secret", ""),
        ("project.name[startsWith]=Sec", ""),
        ("project.name[ne]=Secret", "private none open"),
        ("project.name[notIn]=Open,Secret", "private none"),
        ("project.name[null]=true", "private none"),
        ("project[null]=false", "open"),
        ("project.tasks.title=hidden", ""),
    ] {
        assert_eq!(titles(&technician, query).await, found, "{query}");
    }
    assert_eq!(technician.column(&format!("{TASKS}?sort=project.name"), "title").await, ["open", "private", "none"]);
    assert_eq!(
        technician.list(&format!("{PROJECTS}?_fields=tasks.title")).await[0]["tasks"],
        json!([{"title": "open"}])
    );
    let groups = technician.list(&format!("{TASKS}:aggregate?groupBy=project.name")).await;
    assert_eq!(json!(groups), json!([{"project.name": "Open", "count": 1}, {"project.name": null, "count": 2}]));

    // The label needs no sight of the record, and SQL gets no more of it than the API does.
    world.give_only("technician", &["tasks.view"]).await;
    assert_eq!(names(&technician).await, json!([[null, null], [null, null], [null, "Open"]]));
    assert_eq!(titles(&technician, "projectLabel[startsWith]=O").await, "open");
    assert_eq!(titles(&technician, "projectLabel=Secret").await, "");
    assert_eq!(technician.column(&format!("{TASKS}?sort=projectLabel"), "title").await, ["open", "private", "none"]);
    let groups = technician.list(&format!("{TASKS}:aggregate?groupBy=projectLabel")).await;
    assert_eq!(json!(groups), json!([{"projectLabel": "Open", "count": 1}, {"projectLabel": null, "count": 2}]));
    let label = |id: &str| format!("select tracker.project_label_for_staff('{id}')");
    let sql = world.sql("technician", "staff").await;
    assert_eq!([sql.value(&label(&open)).await, sql.value(&label(&private)).await], ["Open", "null"]);
    assert_eq!(sql.run("select from tracker.projects").await, 0);
    assert_eq!(world.sql("rival_admin", "staff").await.value(&label(&open)).await, "null");
    assert_eq!(world.sql("customer_a", "staff").await.value(&label(&open)).await, "null");
    world.sql("customer_a", "customer").await.denies(&label(&open)).await;
    world.give_only("technician", &[]).await;
    assert_eq!(sql.value(&label(&open)).await, "null");
}

#[tokio::test]
async fn filters_reach_children_and_json_and_give_alternatives() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let parent = add_task(&admin, json!({"title": "top", "details": {"size": 10, "paint": {"colour": "red"}}})).await;
    add_task(
        &admin,
        json!({"title": "a%", "parentId": parent["id"], "points": 1, "code": "x", "details": {"size": 9.0}}),
    )
    .await;
    add_task(
        &admin,
        json!({"title": "ab", "parentId": parent["id"], "points": 5, "details": {"size": "large", "on": true}}),
    )
    .await;
    for (query, found) in [
        ("title[startsWith]=a%25", "a%"),
        ("code[notIn]=x,y", "top ab"),
        ("details.size=9", "a%"),
        ("details.size[lte]=9.5", "a%"),
        ("details.size[in]=large,10", "top ab"),
        ("details.size[notIn]=9,x", "top ab"),
        ("details.on=true", "ab"),
        ("details.paint.colour[startsWith]=r", "top"),
        ("details.paint[null]=true", "a% ab"),
        ("parent.details.size=10", "a% ab"),
        ("tasksByParent.points[gt]=0", "top"),
        // One child must meet both.
        ("tasksByParent.points=1&tasksByParent.title=ab", ""),
        ("tasksByParent[null]=true", "a% ab"),
        ("or[0][title]=top&or[1][points][gt]=2", "top ab"),
        ("or[0][title]=top&or[0][points]=1&or[7][parent.title]=top&points[lt]=5", "a%"),
    ] {
        assert_eq!(titles(&admin, query).await, found, "{query}");
    }
    for (query, code, words) in [
        ("points[startsWith]=1", "unknown_filter", "startsWith"),
        ("parent.points=x", "invalid_value", "parent.points"),
        ("or[0][nope]=1", "unknown_filter", "nope"),
        ("or[x][title]=1", "unknown_filter", "or[x]"),
        ("parent=1", "unknown_filter", "parent.id"),
        ("parent.parent.parent.parent.id=1", "unknown_filter", "at most 3"),
        ("expand=parent.parent.parent.parent", "invalid_parameter", "at most 3"),
        ("expand=tasks", "invalid_parameter", "tasksByParent"),
        ("fields=nope", "invalid_parameter", "nope"),
        ("sort=tasksByParent.title", "invalid_parameter", "tasksByParent.title"),
    ] {
        admin.get(&format!("{TASKS}?{query}")).await.refused_naming(400, code, words);
    }
}

#[tokio::test]
async fn pages_by_a_parents_field_miss_no_row_and_too_many_children_are_marked() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let mut projects = vec![Value::Null];
    for name in ["B", "A", "Large"] {
        projects.push(admin.create(PROJECTS, json!({"name": name})).await.into());
    }
    let rows = [(0, 3), (1, 101), (2, 100)]
        .into_iter()
        .flat_map(|(place, count)| vec![json!({"title": "t", "projectId": projects[place]}); count]);
    let large = vec![json!({"title": "x".repeat(100_000), "projectId": projects[3]}); 20];
    admin.post(&format!("{TASKS}:import"), rows.chain(large).collect()).await.is(200);
    let shown = admin.list(&format!("{PROJECTS}?expand=tasks&sort=name")).await;
    let shown: Vec<_> =
        shown.iter().map(|own| (own["tasks"].as_array().unwrap().len(), own["truncated"].clone())).collect();
    assert_eq!(shown, [(100, Value::Null), (100, json!(["tasks"])), (11, json!(["tasks"]))]);

    for sort in ["project.name", "-project.name,id"] {
        let first = format!("{TASKS}?fields=id&sort={sort}");
        let (mut next, mut paged) = (Some(format!("{first}&limit=37")), Vec::new());
        while let Some(path) = next {
            let page = admin.get(&path).await;
            paged.extend(page.is(200).as_array().unwrap().clone());
            next =
                page.headers.get("link").map(|link| link.to_str().unwrap()[1..].split('>').next().unwrap().to_owned());
        }
        assert_eq!((paged.len(), paged), (224, admin.list(&format!("{first}&limit=1000")).await));
    }
}

#[tokio::test]
async fn the_tag_of_an_expanded_read_follows_its_children_and_serves_a_write() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let id = add_task(&admin, json!({"title": "top"})).await["id"].clone();
    let (own, expanded) = (format!("{TASKS}/{id}"), format!("{TASKS}/{id}?fields=id,tasksByParent"));
    let tag = admin.get(&expanded).await.header("etag").to_owned();
    admin.header("if-none-match", &tag).get(&expanded).await.is(304);
    add_task(&admin, json!({"title": "child", "parentId": id})).await;
    admin.header("if-none-match", &tag).get(&expanded).await.is(200);
    admin.header("if-match", &tag).patch(&own, json!({"title": "changed"})).await.is(200);
    admin.header("if-match", &tag).patch(&own, json!({"title": "again"})).await.refused(412, "stale_version");
}

#[tokio::test]
async fn a_key_in_any_case_and_a_view_that_repeats_or_renames_it_give_true_relations() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    admin.post(SEATS, json!({"email": "Ann@x.example", "size": 1})).await.is(201);
    admin.post(SEATS, json!({"email": "bo@x.example", "sponsor": "ANN@x.example", "size": 2})).await.is(201);
    let seats = admin.list(&format!("{SEATS}?fields=sponsorRecord.email,seats.email&allowed=true&sort=size")).await;
    assert_eq!((&seats[0]["seats"][0]["email"], &seats[0]["allowed"]), (&json!("bo@x.example"), &json!([])));
    assert_eq!(
        (&seats[1]["sponsorRecord"]["email"], &seats[1]["allowed"]),
        (&json!("Ann@x.example"), &json!(["delete"]))
    );
    for filter in ["email=ann@X.example", "email[in]=ann@X.example,cy"] {
        assert_eq!(admin.column(&format!("{SEATS}?{filter}"), "email").await, ["Ann@x.example"]);
    }
    assert_eq!(admin.list("/tracker/badges?allowed=true").await[0]["allowed"], json!([]));
    admin.delete("/tracker/badges/bo@x.example").await.refused(405, "wrong_method");

    // With the table's own route gone, the view is the parent.
    world.root.run("update fence.resources set verbs = '{create}' where path = '/tracker/seats'").await;
    let admin = Client::new(&world.another_server(&[]).await)
        .header("authorization", &format!("Bearer {}", world.account("admin").token));
    let groups = admin.list("/tracker/badges:aggregate?groupBy=sponsorRecord.holder").await;
    assert_eq!(
        json!(groups),
        json!([{"sponsorRecord.holder": "Ann@x.example", "count": 3}, {"sponsorRecord.holder": null, "count": 3}])
    );
}

#[tokio::test]
async fn verify_passes_a_label_and_fails_one_that_has_lost_its_gate() {
    let world = World::with_tracker().await;
    let status = async || {
        let verifier = Verifier::open(&world.database.urls.migrate_url, Breadth { orgs: 3, members: 2 }).await.unwrap();
        let verdicts = verifier.verify(&["tracker.project_label_for_staff".to_owned()]).await.unwrap();
        verdicts.into_iter().find(|verdict| verdict.relation.contains("label_for")).unwrap().status
    };
    assert_eq!(status().await, Status::Passed);
    world
        .root
        .run(
            "create or replace function tracker.project_label_for_staff(uuid) returns text
         language sql stable strict security definer set search_path = pg_catalog, pg_temp
         as 'select name from tracker.projects where id = $1 and not is_private'",
        )
        .await;
    assert_eq!(status().await, Status::Failed);
}
