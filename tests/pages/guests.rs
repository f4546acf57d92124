use super::*;

#[tokio::test]
async fn guests_get_ten_requests_a_minute_by_their_real_address_across_servers() {
    let world = World::with_flags(&["--trusted-proxies", "127.0.0.1"]).await;
    let other = Client::new(&world.another_server(&["--trusted-proxies", "127.0.0.1"]).await);
    let home = "/sites/acme/pages/home";
    let from = |client: &Client, address: &str| client.header("x-forwarded-for", address);
    for n in 0..5 {
        from(&world.guest(), &format!("9.9.9.{n}, 2001:db8::{n}")).at_root().get("/sites/acme").await.is(200);
        from(&other, "2001:db8::ffff").get("/sites/acme/pages/missing").await.is(404);
    }
    let refused = from(&world.bearer("made-up"), "2001:db8::1").get(home).await;
    refused.refused(429, "throttled");
    assert!((1..=60).contains(&refused.header("retry-after").parse::<u32>().unwrap()));
    from(&world.http("loner"), "2001:db8::1").get(home).await.is(200);
    from(&world.guest(), "2001:db8:0:1::1").get(home).await.is(200);

    // The window slides: when the oldest request is a minute old, there is room for one more.
    world.root.run("update core.throttles set hits[1] = now() - interval '61 seconds'").await;
    for status in [200, 429] {
        from(&world.guest(), "2001:db8::1").get(home).await.is(status);
    }
    let untrusting = Client::new(&world.another_server(&["--guest-limit", "1"]).await);
    for (address, status) in [("9.9.9.1", 200), ("9.9.9.2", 429)] {
        from(&untrusting, address).get(home).await.is(status);
    }
    world.root.run("update core.throttles set expires_at = now(); update fence.chores set due_at = now()").await;
    eventually("the counts are cleaned up", async || {
        (world.root.run("select from core.throttles").await == 0).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_submission_is_checked_against_a_form_that_the_viewer_sees() {
    let world = world().await;
    let fields = json!([
        {"name": "who", "required": true}, {"name": "trucks", "type": "number"}, {"name": "on", "type": "date"},
        {"name": "size", "type": "select", "options": ["S", "L"]}, {"name": "agrees", "type": "checkbox"},
    ]);
    let staff_form = json!({"type": "form", "props": {"name": "staff", "fields": [{"name": "who"}]}});
    let blocks = json!([{"type": "form", "props": {"name": "open", "fields": fields}}, {"type": "section", "guards": [{"type": "authenticated"}], "children": [staff_form]}]);
    let page = publish(&world, json!({"blocks": blocks})).await.replace("/portal/pages/", "");
    let (route, email) = (format!("{LIVE}/submissions"), "g@mail.example");
    let send = async |body: Value| world.guest().post(&route, body).await;

    send(json!({"data": {"who": "Gil"}})).await.refused_naming(400, "required", "email");
    for (field, value) in [
        ("who", json!(" ")),
        ("trucks", json!("two")),
        ("on", json!("2030-02-30")),
        ("size", json!("M")),
        ("extra", json!(1)),
        ("who", json!({})),
    ] {
        assert_eq!(send(json!({"email": email, "data": {"who": "Gil", field: value}})).await.is(400)["field"], field);
    }
    let hidden = json!({"form": "staff", "email": email, "data": {}});
    assert_eq!(
        send(hidden).await.refused(404, "not_found"),
        send(json!({"form": "none", "email": email, "data": {}})).await.refused(404, "not_found")
    );
    let sql = world.sql_with_token("", "guest").await;
    let insert = |form: &str| {
        format!(
            "set fence.org = 'acme'; insert into pages.submissions (org_id, page_id, form, variant, email, data)
                 values (fence.org_visited(), '{page}', '{form}', 'control', '{email}', '{{\"who\": \"SQL\"}}')"
        )
    };
    sql.refuses(&insert("staff"), "not_found").await;
    sql.run(&insert("open")).await;
    sql.denies("select from pages.submissions").await;

    world.http("loner").post(&route, json!({"form": "staff", "data": {}})).await.is(201);
    let typed = [
        ("_form", "open"),
        ("who", "=1+1"),
        ("trucks", "2"),
        ("agrees", "on"),
        ("on", ""),
        ("email", "=g@mail.example"),
    ];
    assert!(world.browser("").submit("/sites/acme/test", &typed[..3]).await.text().contains("value=\"=1+1\""));
    world.browser("").submit("/sites/acme/test", &typed).await.is(303);
    let list = format!("/portal/submissions?pageId={page}");
    assert_eq!(
        world.http("editor").list(&list).await[0]["data"],
        json!({"who": "=1+1", "trucks": 2, "agrees": true, "on": null, "size": null})
    );
    let csv = world.http("editor").header("accept", "text/csv").get(&list).await.text();
    assert!(csv.lines().count() == 4 && csv.contains("'=g@mail.example"));
}

#[tokio::test]
async fn only_a_form_that_was_sent_is_thanked_and_a_refused_one_keeps_its_answers() {
    let world = world().await;
    let form = json!({"type": "form", "props": {"fields": [{"name": "who", "required": true}, {"name": "email"}]}});
    let path = publish(&world, json!({"blocks": [form]})).await;
    let (guest, page) = (world.guest().at_root(), "/sites/acme/test?sent");
    let typed = [("_form", "form"), ("email", "g@mail.example"), ("who", "Gil <b>")];
    let sent = guest.submit(page, &typed).await;
    let thanked = guest.header("cookie", sent.header("set-cookie").split(';').next().unwrap());
    let thanks = thanked.get(sent.header("location")).await;
    assert!(thanks.text().contains("Thank you") && thanks.header("set-cookie").contains("Max-Age=0"));
    for reply in [guest.get(page).await, thanked.submit(page, &typed[..2]).await] {
        assert!(!reply.text().contains("Thank you"));
    }

    let strict = Client::new(&world.another_server(&["--guest-limit", "1"]).await).at_root();
    world.http("admin").act(&format!("{path}/unpublish")).await.is(200);
    for (client, status) in [(&guest, 404), (&strict, 429)] {
        let reply = client.submit(page, &typed).await;
        assert!(reply.status == status && reply.text().contains(">Gil &#60;b&#62;</textarea>"), "{}", reply.text());
    }
    assert!(!guest.header("origin", "https://other.example").submit(page, &typed).await.text().contains("Gil"));
}

#[tokio::test]
async fn of_two_addresses_the_senders_is_the_one_that_is_marked_or_asked_for() {
    let world = world().await;
    let form = |name: &str, is_sender: bool| {
        let fields =
            json!([{"name": "friend", "type": "email"}, {"name": "own", "type": "email", "isSender": is_sender}]);
        json!({"type": "form", "props": {"name": name, "fields": fields}})
    };
    publish(&world, json!({"blocks": [form("marked", true), form("plain", false)]})).await;
    let (guest, page) = (world.guest().at_root(), "/sites/acme/test");
    assert_eq!(guest.get(page).await.text().matches("Your email").count(), 1);
    let both = [("friend", "f@mail.example"), ("own", "o@mail.example")];
    for (client, more, sender) in [
        (&guest, &[("_form", "marked")][..], json!("o@mail.example")),
        (&guest, &[("_form", "plain"), ("email", "e@mail.example")], json!("e@mail.example")),
        (&world.http("loner").at_root(), &[("_form", "plain")], Value::Null),
    ] {
        client.submit(page, &[&both, more].concat()).await.is(303);
        assert_eq!(world.http("editor").list("/portal/submissions").await[0]["email"], sender);
    }
}
