//! The workspace's menu and lists, on the modules' tables and on an adopter's.

use rowfence::migrate::{Module, SqlFile, migrate};

use super::APP;
use crate::support::*;

/// Migrates with the tracker module and one more declaration.
async fn install(database: &Scratch, declaration: &str) -> Result<(), String> {
    let mut tracker = Module::from_folder("tests/fixtures/tracker".as_ref()).unwrap();
    tracker.definitions.push(SqlFile { name: "9_screens.sql".to_owned(), text: format!("call fence.{declaration};") });
    let modules: Vec<_> = Module::all_built_in().unwrap().into_iter().chain([tracker]).collect();
    migrate(&database.urls.migrate_url, &modules).await.map(drop).map_err(|error| format!("{error:#}"))
}

async fn declaring(declaration: &str) -> World {
    let database = Scratch::seeded().await;
    install(&database, declaration).await.unwrap();
    let logins = database.urls.logins();
    World::serve(database, &logins, &[]).await
}

#[tokio::test]
async fn each_member_gets_the_lists_that_they_may_read_with_their_own_rows_and_totals() {
    let world = World::new().await;
    let page = async |name: &str, path: &str| world.browser(name).get(&format!("{APP}{path}")).await;
    for (name, open) in [
        ("customer_a", [true, false, false, false]),
        ("carrier_x", [false, true, false, false]),
        ("dispatcher", [false, false, true, false]),
        ("officer_a", [false, false, false, true]),
        ("technician", [false; 4]),
    ] {
        let home = page(name, "").await.text();
        let lists = ["/customer-portal/orders", "/carrier-portal/loads", "/freight/orders", "/lending/loans"];
        for (list, is_open) in lists.into_iter().zip(open) {
            assert_eq!(home.contains(&format!("href=\"{APP}{list}\"")), is_open, "{name} {list}");
            assert_eq!(page(name, list).await.status, if is_open { 200 } else { 403 }, "{name} {list}");
        }
    }
    page("rival_admin", "/freight/orders").await.is(303);
    page("admin", "/platform/users").await.is(404);
    page("super_admin", "/freight/orders").await.never_says("Fresno");

    let own = page("customer_a", "/customer-portal/orders").await;
    own.says("Fresno, CA → Portland, OR Delivered").says("Delivered 1 Price 2,450.00").never_says("Toledo");
    page("dispatcher", "/freight/orders").await.says("Delivered 2 Price 4,130.00").says("Nashville, TN Birch Hardware");
    let chosen = format!("/freight/orders?status=delivered&customerId={}&q=", world.party_id("customer_b"));
    page("dispatcher", &chosen).await.says("Nashville").never_says("Portland").never_says("Tulsa");
    let by_name = page("dispatcher", "/freight/orders?q=birch").await.link("Customer: Birch Hardware").unwrap();
    world.browser("dispatcher").get(&by_name).await.says("Tulsa").never_says("Portland");
    page("dispatcher", "/freight/orders?q=nowhere").await.says("Nothing matches");
    page("dispatcher", "/freight/orders?price[gte]=dear").await.says("must be a decimal").is(400);

    // A hidden record and a missing one look alike.
    let theirs = &world.http("customer_b").column("/customer-portal/orders", "id").await[0];
    let hidden = page("customer_a", &format!("/customer-portal/orders/{theirs}")).await;
    let missing = page("customer_a", &format!("/customer-portal/orders/{MISSING}")).await;
    assert_eq!((hidden.status, hidden.words()), (403, missing.words()));
    let choices = page("customer_a", "/customer-portal/orders?_choices=id&q=O").await.text();
    assert!(choices.contains("Portland") && !choices.contains("Toledo"), "{choices}");
}

#[tokio::test]
async fn paging_back_gives_the_same_pages_in_any_order_and_keeps_the_search() {
    let world = World::with_tracker().await;
    let (admin, api) = (world.browser("admin"), world.http("admin"));
    admin.get(&format!("{APP}/tracker/tasks")).await.says("Start with “New task”");
    let mut projects = vec![Value::Null];
    for name in ["Oak", "Elm"] {
        projects.push(api.create("/tracker/projects", json!({"name": name})).await.into());
    }
    let task = |n: usize| {
        let cost = (!n.is_multiple_of(4)).then_some(n % 7);
        json!({"title": format!("{} #{n}#", ["other", "job"][n.min(1)]), "cost": cost, "projectId": projects[n % 3]})
    };
    api.post("/tracker/tasks:import", (0..131).map(task).collect()).await.is(200);
    let numbers = |page: &Reply| {
        page.words()
            .rsplit_once("Title Status Project")
            .unwrap()
            .1
            .split('#')
            .skip(1)
            .step_by(2)
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    for sort in ["", "cost", "-cost", "project.name", "-projectLabel,cost"] {
        let (mut page, mut pages) = (admin.get(&format!("{APP}/tracker/tasks?q=job&sort={sort}")).await, Vec::new());
        assert_eq!(page.link("Previous page"), None);
        while let Some(next) = page.link("Next page") {
            pages.push(numbers(&page));
            page = admin.get(&next).await;
        }
        let all: std::collections::BTreeSet<_> = pages.concat().into_iter().chain(numbers(&page)).collect();
        assert_eq!((pages.len(), all.len()), (2, 130), "{sort}");
        for earlier in pages.iter().rev() {
            page = admin.get(&page.link("Previous page").unwrap()).await;
            assert_eq!(&numbers(&page), earlier, "{sort}");
        }
        assert_eq!(page.link("Previous page"), None);
        let second = admin.get(&page.link("Next page").unwrap()).await;
        assert_eq!(numbers(&second), pages[1]);

        let record = admin.get(&second.link(&format!("job #{}#", pages[1][0])).unwrap()).await;
        let back = record
            .text()
            .split("class=\"back\" href=\"")
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap()
            .replace("&#38;", "&");
        assert_eq!(numbers(&admin.get(&back).await), pages[1]);
    }

    // Totals read every row, so a long list waits to be asked.
    api.post("/tracker/tasks:import", (131..1100).map(task).collect()).await.is(200);
    let long = admin.get(&format!("{APP}/tracker/tasks")).await;
    admin.get(&long.never_says("1,100").link("Show totals").unwrap()).await.says("Open 1,100");
}

#[tokio::test]
async fn a_list_goes_out_as_csv_and_comes_back_once_or_with_its_faults() {
    let world = World::new().await;
    let (customer, list) = (world.browser("customer_a"), format!("{APP}/customer-portal/orders"));
    let export = customer.get(&customer.get(&format!("{list}?status=draft")).await.link("Export CSV").unwrap()).await;
    assert!(export.text().starts_with('\u{feff}') && export.text().lines().count() == 2, "{}", export.text());
    let form = async || customer.get(&format!("{list}?_do=import")).await.form("import");
    let same = form().await.send_file(&customer, "orders.csv", &export.bytes).await;
    same.says("0 new, 0 updated and 1 unchanged");

    form().await.send_file(&customer, "a.csv", b"Who\nKnows\n").await.says("weightLbs, pickupDate");
    let unsure = form().await.send_file(&customer, "a.csv", b"Origin,Pickup date\nReno,01/02/2030\n").await;
    unsure.says("Choose which, under “Dates”").never_says("dates=");

    let count = async || world.http("customer_a").list("/customer-portal/orders?q=Jos").await.len();
    let faulty =
        form().await.send_file(&customer, "a.csv", b"Origin;Weight (lbs)\r\nSan Jos\xe9;10\r\nReno;heavy\r\n").await;
    faulty.says("3 Weight (lbs)").is(400);
    let file = b"Origin;Weight (lbs)\r\nSan Jos\xe9;10\r\n";
    form().await.with(&[("dryRun", "true")]).send_file(&customer, "a.csv", file).await.says("Nothing is saved yet");
    form().await.send_file(&customer, "", b"").await.says("“File” is required").is(400);
    assert_eq!(count().await, 0);
    let twice = form().await;
    for _ in 0..2 {
        twice.send_file(&customer, "a.csv", file).await.says("1 new").says("San José");
    }
    twice.with(&[("csrf", "guessed"), ("_once", "other")]).send_file(&customer, "a.csv", file).await.is(403);
    assert_eq!(count().await, 1);
}

#[tokio::test]
async fn a_declared_screen_sets_the_title_columns_and_order_and_a_wrong_one_stops_the_migration() {
    let database = Scratch::seeded().await;
    for (declaration, cause) in [
        ("declare_screen('/tracker/jobs')", "must be exposed first"),
        ("declare_screen('/tracker/tasks', columns => '{colour}')", "names colour"),
        ("declare_screen('/tracker/tasks', sort => 'colour')", "cannot go by `colour`"),
        ("declare_picker('/tracker/tasks', 'code', '/nowhere')", "no list of the API"),
    ] {
        let error = install(&database, declaration).await.err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
    let world =
        declaring("declare_screen('/tracker/tasks', 'Chores', '{cost, due_on}', 'title', '{code}: {title}')").await;
    for task in
        [json!({"title": "Air", "code": "T1", "cost": "1234.5", "dueOn": "2030-01-31"}), json!({"title": "Bake"})]
    {
        world.http("admin").post("/tracker/tasks", task).await.is(201);
    }
    let list = world.browser("admin").get(&format!("{APP}/tracker/tasks")).await;
    list.says("Chores").says("Task Cost Due on T1: Air 1,234.50 31 Jan 2030 Bake");
}

#[tokio::test]
async fn every_member_gets_their_own_orgs_default_theme_and_no_other() {
    let world = World::new().await;
    let autumn = &world.http("rival_admin").column("/portal/themes?name=Autumn", "id").await[0];
    world.http("rival_admin").act(&format!("/portal/themes/{autumn}/set-default")).await.is(200);
    for (name, org, role, colour) in
        [("customer_a", "acme", "customer", "#14589e"), ("rival_admin", "globex", "staff", "#a8431c")]
    {
        assert!(world.browser(name).get(&format!("/org/{org}")).await.text().contains(&format!("--brand: {colour};")));
        assert_eq!(
            world.sql(name, role).await.column("select primary_color from pages.default_theme()").await,
            [colour]
        );
    }
    world.sql("customer_a", "customer").await.denies("table pages.themes").await;
    world.sql("loner", "member").await.refuses("select pages.default_theme()", "not_a_member").await;
}

#[tokio::test]
async fn a_record_with_no_name_is_picked_by_its_parents_name_or_by_its_number() {
    let world = declaring("declare_screen('/tracker/tasks', record_title => '')").await;
    for name in ["Oak", "Elm"] {
        let project = world.http("admin").create("/tracker/projects", json!({"name": name})).await;
        world.http("admin").post("/tracker/tasks", json!({"title": "Fell", "projectId": project})).await.is(201);
    }
    for (words, found) in [
        ("oak", json!([{"value": "1", "label": "Task 1 (open) · Oak"}])),
        ("2", json!([{"value": "2", "label": "Task 2 (open) · Elm"}])),
        ("ash", json!([])),
    ] {
        assert_eq!(
            world.browser("admin").get(&format!("{APP}/tracker/tasks?_choices=id&q={words}")).await.is(200),
            found
        );
    }
}

#[tokio::test]
async fn a_declared_picker_finds_and_names_what_lies_beyond_its_sources_first_page() {
    let world =
        declaring("declare_picker('/tracker/tasks', 'project_id', '/tracker/projects?sort=name', label => 'name')")
            .await;
    let names: String = (0..1000).map(|number| format!("Ash {number}\n")).collect();
    let importer = world.http("admin").header("content-type", "text/csv");
    importer.send("POST", "/tracker/projects:import", format!("name\n{names}")).await.is(200);
    let yew = world.http("admin").create("/tracker/projects", json!({"name": "Yew"})).await;

    let (admin, new) = (world.browser("admin"), format!("{APP}/tracker/tasks?_do=create"));
    admin.get(&new).await.says("search for more").says("Ash 999").never_says("Yew");
    admin.get(&format!("{new}&_find.projectId=yew")).await.says("Yew").never_says("Ash");
    admin.get(&format!("{new}&projectId={yew}")).await.says("Yew").never_says(&yew);
}
