use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use rowfence::demo::Database;
use rowfence::migrate::{self, Module};

use super::{rows_of, run, settle, warnings};
use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

/// Sessions, reporting logins and the change log stay behind.
async fn movable_rows(root: &Sql, org: &str) -> Vec<String> {
    let mut rows = rows_of(root, org).await;
    rows.retain(|line| !line.starts_with("core.passes") && !line.contains("reporting_"));
    rows.retain(|line| !line.starts_with("core.change_log "));
    rows
}

#[tokio::test]
async fn an_org_moves_to_another_cluster_whole_or_not_at_all() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    settle(&world).await;
    let (acme, admin) = (world.org_id("admin"), world.account("admin"));
    let order = &world.http("admin").column("/freight/orders", "id").await[0];
    let bytes: Vec<u8> = (0..=255).cycle().take(2 << 20).collect();
    let document = world.http("admin").upload("/freight/documents", &format!("orderId={order}"), &bytes).await.is(201);
    world.http("admin").create("/teams", json!({"name": "Tab\t \\N", "description": "Zoë\r\n\\.\n"})).await;
    let key = text(&world.http("admin").post("/api-keys", json!({"name": "k"})).await.is(201)["token"]);
    let factor = Factor::enrol(&world.http("admin"), &admin.password).await;
    world.root.run("update core.users set is_super_admin = true where email = 'admin@acme.example'").await;
    let path = folder.path().join("acme.zip");
    let file = path.to_str().unwrap();
    printed(run(&world, &["export-org", "acme", "--out", file]).await);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let other = OwnCluster::start(&[]).await;
    let urls = Database::create(&other.cluster, "second").await.unwrap();
    let import = async |file: &str| rowfence_on(&urls, &["import-org", file]).output().await;
    migrate::migrate(&urls.migrate_url, &[Module::built_in("core").unwrap()]).await.unwrap();
    assert_fails_saying(import(file).await, "this database lacks the table freight.");
    migrate::migrate(&urls.migrate_url, &Module::all_built_in().unwrap()).await.unwrap();
    printed(rowfence_on(&urls, &["setup"]).output().await);
    let root = Sql::connect(&urls.superuser_url).await;

    let (whole, damaged) = (std::fs::read(file).unwrap(), format!("{file}.damaged"));
    std::fs::write(&damaged, &whole[..whole.len() / 2]).unwrap();
    assert_fails_saying(import(&damaged).await, "not a whole file");
    root.run("alter table pages.pages add constraint refuses check (false)").await;
    assert_fails_saying(import(file).await, "nothing was imported");
    root.run("alter table pages.pages drop constraint refuses").await;
    assert_eq!(
        root.run("select from core.users union all select from core.orgs union all select from core.audit_log").await,
        0
    );

    let imported = import(file).await;
    assert!(warnings(&imported).contains("1 new accounts have a second factor"));
    printed(imported);
    assert_eq!(movable_rows(&root, &acme).await, movable_rows(&world.root, &acme).await);
    assert_eq!(root.run("select from core.users where is_super_admin or email ~ 'globex'").await, 0);
    assert_fails_saying(import(file).await, "here already");
    for command in ["check", "verify"] {
        printed(rowfence_on(&urls, &[command]).output().await);
    }

    let guest = Client::new(&start_server(&urls.logins(), &[]).await);
    let code = Factor::code_of(&factor.otpauth_url, 30);
    let sign_in = json!({"email": admin.email, "password": admin.password, "code": code});
    for token in [key, text(&guest.post("/auth/sign-in", sign_in).await.is(200)["token"])] {
        let moved = guest.header("authorization", &format!("Bearer {token}"));
        assert!(moved.get(&format!("/freight/documents/{}/download", text(&document["id"]))).await.bytes == bytes);
        moved.create("/freight/customers", json!({"name": token})).await;
    }
}

#[tokio::test]
async fn a_restore_brings_back_no_erased_person_and_takes_nobodys_account() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let file = &format!("{}/acme.zip", folder.path().display());
    std::fs::write(file, run(&world, &["export-org", "acme"]).await.unwrap().stdout).unwrap();
    let orders = world.http("admin").list("/freight/orders").await;
    printed(run(&world, &["erase-user", "editor@acme.example", "--yes"]).await);
    let technician = world.account("technician");
    world.http("technician").post("/auth/delete-account", json!({"password": technician.password})).await.is(204);
    printed(run(&world, &["erase-org", "acme", "--yes"]).await);

    // As on another cluster: the dispatcher is unknown here, and someone has signed up with their address.
    let email = "dispatcher@acme.example";
    world.root.run(&format!("set fence.migrating = 'on'; delete from core.users where email = '{email}'")).await;
    world.sign_up(email, "long enough").await.is(201);
    world.http("loner").create("/orgs", json!({"name": "Other", "slug": "acme"})).await;
    assert_fails_saying(run(&world, &["import-org", file]).await, "--slug");
    assert_fails_saying(run(&world, &["import-org", file, "--slug", "back"]).await, email);
    let token = world.mailed_token(email, "Confirm").await;
    world.guest().post("/auth/verify-email", json!({"token": token})).await.is(204);
    printed(run(&world, &["import-org", file, "--slug", "back"]).await);

    assert_eq!(world.http("admin").in_org("back").list("/freight/orders").await, orders);
    assert!(!world.session(email, "long enough").await.list("/freight/orders").await.is_empty());
    world.sign_in(email, &world.account("dispatcher").password).await.is(401);
    world.sign_in(&technician.email, &technician.password).await.is(401);
    assert_eq!(world.tables_matching("editor@acme|Acme Editor").await, [""; 0]);
}

/// Writes the file again in a folder, as a desktop zips one, with each entry's text changed.
fn rezip(file: &[u8], path: &str, change: impl Fn(String) -> String) {
    let mut old = zip::ZipArchive::new(std::io::Cursor::new(file)).unwrap();
    let mut new = zip::ZipWriter::new(std::fs::File::create(path).unwrap());
    for index in 0..old.len() {
        let (mut entry, mut text) = (old.by_index(index).unwrap(), String::new());
        entry.read_to_string(&mut text).unwrap();
        new.start_file(format!("acme/{}", entry.name().unwrap()), zip::write::SimpleFileOptions::default()).unwrap();
        new.write_all(change(text).as_bytes()).unwrap();
    }
    new.finish().unwrap();
}

#[tokio::test]
async fn a_file_reaches_nothing_beyond_its_org_and_the_operator_is_warned() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let (acme, globex, operator) = (world.org_id("admin"), world.org_id("rival_admin"), world.account("super_admin"));
    world.http("super_admin").in_org("acme").create("/invites", json!({"email": "guest@mail.example"})).await;
    world.mailed_token("guest@mail.example", "Join").await;
    let close = "update core.orgs set status = 'closed', closed_at = '2099-01-01' where slug = 'acme'";
    world.root.run(close).await;
    let saved = run(&world, &["export-org", "acme"]).await.unwrap().stdout;
    printed(run(&world, &["erase-user", "guest@mail.example", "--yes"]).await);
    printed(run(&world, &["erase-org", "acme", "--yes"]).await);
    let file = &format!("{}/acme.zip", folder.path().display());

    rezip(&saved, file, |text| text.replace("\tinvite\t\\N\t", &format!("\treset\t{}\t", operator.user_id)));
    assert_fails_saying(run(&world, &["import-org", file]).await, "link_tokens_invite_alone");
    rezip(&saved, file, |text| if text.contains("\tinvite\t\\N\t") { text.replace(&acme, &globex) } else { text });
    assert_fails_saying(run(&world, &["import-org", file]).await, "that is not its org's");

    let hash =
        world.root.value(&format!("select hash from core.passwords where user_id = '{}'", operator.user_id)).await;
    let secret = format!("{}\t{hash}", operator.user_id);
    rezip(&saved, file, |text| {
        assert!(!text.contains(&secret));
        text.replace("2099-01-01", "2001-01-01")
    });
    assert_fails_saying(run(&world, &["import-org", file, "--slug", "No Slug"]).await, "lowercase letters");
    let imported = run(&world, &["import-org", file]).await;
    assert!(["The org is closed", "1 other people"].iter().all(|words| warnings(&imported).contains(words)));
    printed(imported);
    world.http("admin").act(&format!("/orgs/{acme}/restore")).await.is(200);
}
