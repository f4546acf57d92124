use clap::Parser;
use rowfence::Rowfence;
use rowfence::config::{Logins, Settings};
use rowfence::demo::Account;
use rowfence::migrate::Module;

use super::{Client, Reply, Scratch, Sql, eventually, json, shared};

/// A copy of the demo's database, and a server over it.
pub struct World {
    pub database: Scratch,
    pub base_url: String,
    /// The superuser. It arranges and inspects data, and never stands in for a caller.
    pub root: Sql,
    pub mail: tempfile::TempDir,
}

/// A module such as an adopter would write.
pub fn workshop() -> Module {
    Module::from_folder(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/workshop").as_ref()).unwrap()
}

pub async fn start_server(logins: &Logins, flags: &[&str]) -> String {
    let settings = Settings::parse_from([&["serve", "--listen", "127.0.0.1:0"], flags].concat());
    let builder = Rowfence::builder(logins.clone(), settings).modules(rowfence::modules::built_in());
    let server = builder.secret_key("a key for the tests, and for nothing else").bind().await.unwrap();
    let base_url = format!("http://{}", server.address());
    tokio::spawn(server.run(std::future::pending()));
    base_url
}

impl World {
    pub async fn new() -> Self {
        Self::with_flags(&[]).await
    }

    pub async fn with_flags(flags: &[&str]) -> Self {
        let database = Scratch::seeded().await;
        let logins = database.urls.logins();
        Self::serve(database, &logins, flags).await
    }

    pub async fn with_workshop() -> Self {
        let database = Scratch::with_workshop().await;
        let logins = database.urls.logins();
        Self::serve(database, &logins, &[]).await
    }

    /// With a project tracker such as an adopter would write. Acme's owner holds its permissions.
    pub async fn with_tracker() -> Self {
        Self::with_fixture("tracker").await
    }

    pub async fn with_fixture(name: &str) -> Self {
        let database = Scratch::seeded().await;
        let fixture = Module::from_folder(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR")).as_ref());
        let modules: Vec<_> = Module::all_built_in().unwrap().into_iter().chain([fixture.unwrap()]).collect();
        rowfence::migrate::migrate(&database.urls.migrate_url, &modules).await.unwrap();
        let logins = database.urls.logins();
        Self::serve(database, &logins, &[]).await
    }

    pub async fn serve(database: Scratch, logins: &Logins, flags: &[&str]) -> Self {
        let mail = tempfile::tempdir().unwrap();
        let base_url = start_server(logins, &[&["--mail-dir", mail.path().to_str().unwrap()], flags].concat()).await;
        Self { root: Sql::connect(&database.urls.superuser_url).await, database, base_url, mail }
    }

    /// A second server on the same database and mail folder. Gives its URL.
    pub async fn another_server(&self, flags: &[&str]) -> String {
        start_server(
            &self.database.urls.logins(),
            &[&["--mail-dir", self.mail.path().to_str().unwrap()], flags].concat(),
        )
        .await
    }

    pub fn account(&self, name: &str) -> &'static Account {
        &shared().manifest.accounts[name]
    }

    pub fn member_id(&self, name: &str) -> String {
        self.account(name).member_id.unwrap().to_string()
    }

    pub fn party_id(&self, name: &str) -> String {
        self.account(name).party_id.unwrap().to_string()
    }

    pub fn org_id(&self, name: &str) -> String {
        self.account(name).org_id.unwrap().to_string()
    }

    pub fn guest(&self) -> Client {
        Client::new(&self.base_url)
    }

    pub fn bearer(&self, token: &str) -> Client {
        self.guest().header("authorization", &format!("Bearer {token}"))
    }

    /// A demo account, over HTTP.
    pub fn http(&self, name: &str) -> Client {
        self.bearer(&self.account(name).token)
    }

    /// A demo account with the session cookie, or a visitor for an empty name.
    pub fn browser(&self, name: &str) -> Client {
        let token = shared().manifest.accounts.get(name).map_or("", |account| &account.token);
        self.guest().at_root().header("cookie", &format!("theme=dark; rowfence_session={token}"))
    }

    /// Raw SQL as the API's login, with a demo account's proof and the role `rowfence_<role>`.
    pub async fn sql(&self, name: &str, role: &str) -> Sql {
        self.sql_with_token(&self.account(name).token, role).await
    }

    pub async fn sql_with_token(&self, token: &str, role: &str) -> Sql {
        let sql = Sql::connect(&self.database.urls.api_url).await;
        sql.run(&format!("set role rowfence_{role}; set fence.proof = '{}'", rowfence::secret::proof(token))).await;
        sql
    }

    /// Waits for a mail to `email` with these words in its subject, removes it, and gives its link.
    pub async fn mailed_link(&self, email: &str, subject: &str) -> String {
        eventually("the mail arrives", async || {
            std::fs::read_dir(self.mail.path()).unwrap().flatten().find_map(|entry| {
                let bytes = std::fs::read(entry.path()).ok().filter(|_| entry.path().extension().is_some())?;
                let mail = mail_parser::MessageParser::default().parse(&bytes)?;
                (mail.to()?.first()?.address()? == email && mail.subject()?.contains(subject)).then(|| {
                    std::fs::remove_file(entry.path()).unwrap();
                    mail.body_text(0).unwrap().lines().find(|line| line.starts_with("http")).unwrap().to_owned()
                })
            })
        })
        .await
    }

    pub async fn mailed_token(&self, email: &str, subject: &str) -> String {
        self.mailed_link(email, subject).await.rsplit(['/', '=']).next().unwrap().to_owned()
    }

    /// The id of one of acme's roles.
    pub async fn role_id(&self, name: &str) -> String {
        self.root
            .value(&format!("select id from core.roles where org_id = '{}' and name = '{name}'", self.org_id("admin")))
            .await
    }

    /// Has acme's owner give a demo account this role alone.
    pub async fn give_role(&self, name: &str, role: &str) {
        let path = format!("/members/{}/roles", self.member_id(name));
        self.http("admin").put(&path, json!({"roleIds": [self.role_id(role).await]})).await.is(200);
    }

    pub async fn sign_in(&self, email: &str, password: &str) -> Reply {
        self.guest().post("/auth/sign-in", json!({"email": email, "password": password})).await
    }

    /// For a race: returns once one statement is waiting for another's lock.
    pub async fn until_a_lock_is_awaited(&self) {
        let waiting = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
        eventually("a lock is awaited", async || (self.root.run(waiting).await > 0).then_some(())).await;
    }

    /// A new reporting login for a demo account, as the API gives it. The demo's own are shared by every test.
    pub async fn reporting_login(&self, name: &str) -> super::Value {
        let member = self.member_id(name);
        self.root
            .run(&format!(
                "update core.members set permissions = permissions || '{{reporting.connect}}' where id = '{member}'"
            ))
            .await;
        self.http(name).post("/reporting-logins", json!({})).await.is(201)
    }

    pub fn sync(&self) -> Client {
        self.bearer(&shared().manifest.sync_key)
    }

    /// Leaves a demo account with these permissions alone.
    pub async fn give_only(&self, name: &str, permissions: &[&str]) {
        let (member, permissions) = (self.member_id(name), permissions.join(","));
        self.root
            .run(&format!(
                "delete from core.member_roles where member_id = '{member}';
                 update core.members set permissions = '{{{permissions}}}' where id = '{member}'"
            ))
            .await;
    }
}
