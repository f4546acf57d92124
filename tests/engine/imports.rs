//! `POST {path}:import`.

use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};

use super::{ORDERS, PROJECTS, SEATS, TASKS};
use crate::support::*;

async fn import(client: &Client, query: &str, file: impl Into<Vec<u8>>) -> Reply {
    client.send("POST", &format!("{TASKS}:import?{query}"), file.into()).await
}

#[track_caller]
fn counts(reply: Reply) -> [u64; 3] {
    ["created", "updated", "unchanged"].map(|name| reply.is(200)[name].as_u64().unwrap())
}

/// Each as `row column code`.
#[track_caller]
fn errors(reply: Reply) -> Vec<String> {
    let errors = reply.refused(400, "invalid_rows")["errors"].take();
    let line = |error: &Value| {
        format!("{} {} {}", error["row"], error["column"].as_str().unwrap_or("-"), text(&error["code"]))
    };
    errors.as_array().unwrap().iter().map(line).collect()
}

/// The tasks without what the server gives them. It leaves none.
async fn take_all(world: &World) -> Vec<Value> {
    let mut tasks = world.http("admin").list(&format!("{TASKS}?sort=title")).await;
    tasks
        .iter_mut()
        .for_each(|task| task.as_object_mut().unwrap().retain(|name, _| !["id", "createdAt"].contains(&&**name)));
    world.root.run("truncate tracker.tasks").await;
    tasks
}

fn workbook() -> Vec<u8> {
    let mut workbook = Workbook::new();
    workbook.add_worksheet().write(0, 0, "Notes about this file").unwrap();
    let sheet = workbook.add_worksheet();
    sheet.write(0, 1, "Tasks for May").unwrap();
    sheet
        .write_row(2, 1, ["Title", "Code", "Cost", "Due on", "Starts at", "Opens at", "Is locked", "Priority"])
        .unwrap();
    let dated = Format::new().set_num_format("m/d/yy h:mm");
    let moment = |text| ExcelDateTime::parse_from_str(text).unwrap();
    sheet
        .write(3, 1, "Café, \"big\"")
        .unwrap()
        .write_with_format(3, 2, 7, &Format::new().set_num_format("000"))
        .unwrap();
    sheet.write(3, 3, 1250.2 + 0.1 + 0.2).unwrap().write(3, 7, true).unwrap().write(3, 8, "Very high").unwrap();
    for (column, text) in [(4, "2030-01-31"), (5, "2030-02-01T14:30:00"), (6, "09:30:00")] {
        sheet.write_with_format(3, column, moment(text), &dated).unwrap();
    }
    sheet.write(5, 1, "Roof").unwrap().write(5, 3, -3).unwrap();
    workbook.save_to_buffer().unwrap()
}

#[tokio::test]
async fn a_file_as_people_save_it_gives_the_clean_files_result() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let clean = "title,code,cost,dueOn,startsAt,opensAt,isLocked,priority\n\
        \"Café, \"\"big\"\"\",007,1250.50,2030-01-31,2030-02-01T14:30:00Z,09:30:00,true,very_high\nRoof,,-3.00,,,,,\n";
    assert_eq!(counts(import(&admin, "", clean).await), [2, 0, 0]);
    let expected = take_all(&world).await;
    assert_eq!((&expected[0]["cost"], &expected[1]["priority"]), (&json!("1250.50"), &json!("normal")));

    let american = "Tasks for May\r\n\r\n TITLE ,Code,Cost ($),Due On,starts_at,Opens At,Is Locked?,Priority,\r\n\
        \"Café, \"\"big\"\"\",=\"007\",\"$1,250.50\",1/31/2030,2/1/2030 2:30 PM,9:30 AM,Yes,Very High,\r\n,,,,,,,,\r\n Roof ,,($3.00),,,,,,\r\n";
    let german = "sep=;\ntitle;code;cost;due on;starts at;opens at;is locked;priority\n\
        \"Café, \"\"big\"\"\";007;1.250,50 €;31.01.2030;01.02.2030 15:30;09:30;WAHR;very-high\nRoof;;-3;;;;;\n";
    let json = json!([
        {"Title": "Café, \"big\"", "code": "007", "cost": 1250.5, "dueOn": "2030-01-31", "startsAt": "2030-02-01T15:30:00+01:00", "opensAt": "09:30", "isLocked": true, "priority": "very_high"},
        {"Title": "Roof", "cost": "-3", "code": null},
    ]);
    let files: [(&str, Vec<u8>); 7] = [
        ("", format!("\u{feff}{clean}").into()),
        ("", clean.chars().map(|letter| letter as u8).collect()),
        ("", format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("", american.into()),
        ("timeZone=Europe/Berlin", german.into()),
        ("", json.to_string().into()),
        ("", workbook()),
    ];
    for (number, (query, file)) in files.into_iter().enumerate() {
        assert_eq!(counts(import(&admin, query, file).await), [2, 0, 0], "file {number}");
        assert_eq!(take_all(&world).await, expected, "file {number}");
    }
    let doubtful = "title,dueOn,cost\na,1/2/2030,300.000\n";
    assert_eq!(errors(import(&admin, "", doubtful).await), ["2 dueOn invalid_value", "2 cost invalid_value"]);
    import(&admin, "dates=dmy&decimal=comma", doubtful).await.is(200);
    let task = take_all(&world).await.remove(0);
    assert_eq!((&task["dueOn"], &task["cost"]), (&json!("2030-02-01"), &json!("300000.00")));
}

#[tokio::test]
async fn what_a_list_exports_imports_again() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    for title in ["=SUM(A1)", "'=kept", "'plain", "two, lines\nhere, now", "-", "title"] {
        let body = json!({
            "title": title, "points": i64::MIN, "cost": "-1234.50", "ratio": 1.234, "dueOn": "0044-03-15 BC", "opensAt": "24:00:00",
            "startsAt": "2030-01-31T12:00:00.123456Z", "tags": ["a,b", null, "\""], "details": {"a": [1, "=2"]}, "seal": "+/8=",
        });
        admin.post(TASKS, body).await.is(201);
    }
    admin.post(TASKS, json!({"title": "bare"})).await.is(201);
    let file = admin.header("accept", "text/csv").get(TASKS).await.bytes;
    assert_eq!(counts(import(&admin, "match=id", file.clone()).await), [0, 0, 7]);
    let before = take_all(&world).await;
    assert_eq!(import(&admin, "", file).await.is(200)["ignoredColumns"], json!(["orgId", "id", "status", "createdAt"]));
    assert_eq!(take_all(&world).await, before);

    let document = world.guest().get("/openapi.json").await.is(200);
    let mut tried = 0;
    let has_id = |path: &&str| !["seats", "badges"].iter().any(|end| path.ends_with(end));
    for path in
        document["paths"].as_object().unwrap().keys().filter_map(|path| path.strip_suffix(":import")).filter(has_id)
    {
        for client in ["admin", "customer_a", "carrier_x"].map(|name| world.http(name)) {
            let export = client.header("accept", "text/csv").get(path).await;
            if export.status == 200 && client.send("POST", &format!("{path}:import"), "[]").await.status == 200 {
                let [created, updated, unchanged] =
                    counts(client.send("POST", &format!("{path}:import?match=id"), export.bytes).await);
                assert_eq!((created, updated, unchanged as usize), (0, 0, client.list(path).await.len()), "{path}");
                tried += usize::from(unchanged > 0);
            }
        }
    }
    assert!(tried > 15, "{tried}");
}

#[tokio::test]
async fn errors_name_their_rows_and_columns_and_nothing_is_kept() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let hidden = world.http("rival_admin").create(PROJECTS, json!({"name": "Theirs"})).await;
    let good: String = (0..3000).map(|number| format!("good,{number},,\n")).collect();
    let file = format!(
        "Title,Code,Cost,Project ID\n\"two\nlines\",a,,\n\n,b,1.005x,\nnothing,c,,\n{good}again,a,,\nx,,,{hidden}\nx,,,{MISSING}\n"
    );
    let expected = [
        "4 Title required",
        "4 Cost invalid_value",
        "5 Title invalid_value",
        "3006 Code already_exists",
        "3007 Project ID unknown_reference",
        "3008 Project ID unknown_reference",
    ];
    for query in ["", "dryRun=true"] {
        assert_eq!(errors(import(&admin, query, file.clone()).await), expected);
    }
    assert_eq!(errors(import(&admin, "", format!("title\n{}", "nothing\n".repeat(150))).await).len(), 100);
    assert_eq!(
        errors(import(&admin, "", "code,Colour,CODE\n1,red,2\n").await),
        ["1 Colour unknown_field", "1 CODE repeated_column", "1 title required"]
    );
    assert_eq!(
        errors(import(&admin, "", r#"[{"title": "a"}, {"title": "b", "colour": 1}]"#).await),
        ["2 colour unknown_field"]
    );
    for (file, words) in [
        ("", "no header"),
        ("a,b\n1,2\n", "title"),
        ("title,code\na,b,c\n", "Row 2, column 3"),
        ("title\n\"a\n", "never closes"),
    ] {
        import(&admin, "", file).await.refused_naming(400, "invalid_file", words);
    }
    import(&admin, "match=nope", "title\na\n").await.refused_naming(400, "invalid_parameter", "nope");
    assert_eq!(counts(import(&admin, "dryRun=true", format!("title,code,cost,projectId\n{good}")).await), [3000, 0, 0]);
    assert_eq!(world.root.value("select count(*) from tracker.tasks").await, "0");
}

#[tokio::test]
async fn a_match_changes_only_what_differs_and_each_change_is_audited() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    import(&admin, "", "code,title,cost,points\na,A,1,1\nb,B,2,1\nc,C,3,3\nd,D,4,4\n").await.is(200);
    world.http("rival_admin").post(TASKS, json!({"code": "e", "title": "Theirs"})).await.is(201);
    let ids = admin.list(&format!("{TASKS}?sort=code&fields=id")).await;
    admin.act(&format!("{TASKS}/{}/finish", ids[2]["id"])).await.is(200);

    let file = "code,title,cost\na,A2,1.00\nb,B2,2\nc,C,3\nd,D,\ne,E,5\n,F,\n";
    let keyed = admin.header("idempotency-key", "once");
    assert_eq!(counts(import(&keyed, "match=code", file).await), [2, 3, 1]);
    assert_eq!(import(&keyed, "match=code", file).await.header("idempotent-replayed"), "true");
    let tasks =
        admin.header("accept", "text/csv").get(&format!("{TASKS}?sort=title&fields=title,cost,points")).await.text();
    assert_eq!(tasks.replace("\r\n", " "), "title,cost,points A2,1.00,1 B2,2.00,1 C,3.00,3 D,,4 E,5.00, F,, ");
    assert_eq!(
        admin.list("/audit:aggregate?entityType=task&groupBy=action").await,
        [json!({"action": "task_create", "count": 6}), json!({"action": "task_update", "count": 4})]
    );
    assert_eq!(world.http("rival_admin").column(TASKS, "title").await, ["Theirs"]);

    assert_eq!(
        errors(import(&admin, "match=code", "code,points\na,7\nc,7\na,8\nnew,1\n").await),
        ["3 status wrong_state", "4 code repeated_match", "5 title required"]
    );
    assert_eq!(errors(import(&admin, "match=points", "points,title\n1,x\n3,C\n").await), ["2 points ambiguous_match"]);
    let theirs = world.http("rival_admin").list(TASKS).await[0]["id"].clone();
    assert_eq!(
        errors(import(&admin, "match=id", format!("id,title\n{theirs},x\n999999,x\n")).await),
        ["2 id not_found", "3 id not_found"]
    );
    assert_eq!(
        counts(
            import(&admin, "match=code", r#"[{"code": "a", "isHidden": true}, {"code": "b", "isHidden": true}]"#).await
        ),
        [0, 2, 0]
    );

    world.give_only("technician", &["tasks.view", "tasks.create"]).await;
    import(&world.http("technician"), "match=code", "code,title\nd,Mine\n").await.refused_naming(
        403,
        "missing_permission",
        "tasks.update",
    );
}

#[tokio::test]
async fn a_party_imports_only_its_own_rows_and_columns() {
    let world = World::new().await;
    let (customer, other) = (world.http("customer_a"), world.party_id("customer_b"));
    let file = format!("origin,customerId,price\nImported,{other},1.00\nImported,{other},1.00\n");
    let report = customer.send("POST", &format!("{ORDERS}:import"), file).await.is(200);
    assert_eq!(report["ignoredColumns"], json!(["customerId", "price"]));
    let stored = "select concat(customer_id, price) from freight.orders where origin = 'Imported'";
    assert_eq!(world.root.column(stored).await, vec![world.party_id("customer_a"); 2]);
}

#[tokio::test]
async fn rarer_types_keep_their_meaning_and_a_row_may_name_a_later_one() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let send =
        async |query: &str, file: &[u8]| admin.send("POST", &format!("{SEATS}:import?{query}"), file.to_vec()).await;
    let faulty = b"email,fee,stay,size,season,sponsor\na,1.005x,5,,,\nb,,,-1,,\nc,,,1,spring,\nd,,,,,nobody\n";
    let expected = [
        "2 fee invalid_value",
        "2 stay invalid_value",
        "3 size invalid_value",
        "4 season invalid_value",
        "5 sponsor unknown_reference",
    ];
    assert_eq!(errors(send("", faulty).await), expected);
    assert_eq!(errors(send("match=email", b"email\nann\nANN\n").await), ["3 email repeated_match"]);
    assert_eq!(counts(send("", b"email;sponsor;fee\nc;b;12,50\nb;a;\na;;\n").await), [3, 0, 0]);
    assert_eq!(counts(send("match=email", b"email,fee\nC,$12.50\n").await), [0, 0, 1]);

    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet().write_row(0, 0, ["email", "stay", "note"]).unwrap().write(1, 0, "d").unwrap();
    sheet.write_with_format(1, 1, 26.0 / 24.0, &Format::new().set_num_format("[h]:mm:ss")).unwrap();
    sheet.write_with_format(1, 2, 9.5 / 24.0, &Format::new().set_num_format("h:mm")).unwrap();
    send("", &workbook.save_to_buffer().unwrap()).await.is(200);
    let stored =
        "select concat_ws(' ', fee::numeric, stay, note) from tracker.seats where email in ('c', 'd') order by email";
    assert_eq!(world.root.column(stored).await, ["12.50", "26:00:00 09:30:00"]);
}

#[tokio::test]
async fn totals_short_rows_and_lists_change_nothing_unasked() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    assert_eq!(
        counts(import(&admin, "", "title,cost,tags\na,10,\"red, green\"\nb,2.05E+01,\nTotal,30.50,\n```\n").await),
        [2, 0, 0]
    );
    assert_eq!(counts(import(&admin, "dryRun=true", "title,cost\nShell,10\nEsso,20\nTotal,31\n").await), [3, 0, 0]);
    assert_eq!(counts(import(&admin, "match=title", "title,points,cost\na,1\n").await), [0, 1, 0]);
    assert_eq!(errors(import(&admin, "", "title,tags\nx,\"{a,b}\"\n").await), ["2 tags invalid_value"]);
    assert_eq!(errors(import(&admin, "match=cost", "title,cost\nx,7.0\ny,07.00\n").await), ["3 cost repeated_match"]);
    import(&admin, "", r#"[{"title": "c", "dueOn": "31/01/2030"}, {"Title": "d"}]"#).await.is(200);
    let tasks = take_all(&world).await;
    assert_eq!(
        (&tasks[0]["tags"], &tasks[0]["cost"], &tasks[1]["cost"]),
        (&json!(["red", "green"]), &json!("10.00"), &json!("20.50"))
    );
    assert_eq!((&tasks[2]["dueOn"], &tasks[3]["title"]), (&json!("2030-01-31"), &json!("d")));
}
