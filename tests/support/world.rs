use clap::Parser;
use rowfence::config::{Logins, Settings};
use rowfence::demo::Account;
use rowfence::http::Server;
use rowfence::migrate::{self, Module};

use super::{Client, Scratch, Sql, shared};

/// A copy of the demo's database, and a server over it.
pub struct World {
    pub database: Scratch,
    pub base_url: String,
    /// The superuser. It arranges and inspects data, and never stands in for a caller.
    pub root: Sql,
}

/// A module such as an adopter would write.
pub fn workshop() -> Module {
    Module::from_folder(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/workshop").as_ref()).unwrap()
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
        let database = Scratch::seeded().await;
        migrate::migrate(&database.urls.migrate_url, &[Module::built_in("core").unwrap(), workshop()]).await.unwrap();
        let logins = database.urls.logins();
        Self::serve(database, &logins, &[]).await
    }

    pub async fn serve(database: Scratch, logins: &Logins, flags: &[&str]) -> Self {
        let settings = Settings::parse_from([&["serve", "--listen", "127.0.0.1:0"], flags].concat());
        let server = Server::start(logins, &settings).await.unwrap();
        let base_url = format!("http://{}", server.address());
        tokio::spawn(server.run(std::future::pending()));
        Self { root: Sql::connect(&database.urls.superuser_url).await, database, base_url }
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

    /// Raw SQL as the API's login, with a demo account's proof and the role `rowfence_<role>`.
    pub async fn sql(&self, name: &str, role: &str) -> Sql {
        self.sql_with_token(&self.account(name).token, role).await
    }

    pub async fn sql_with_token(&self, token: &str, role: &str) -> Sql {
        let sql = Sql::connect(&self.database.urls.api_url).await;
        sql.run(&format!("set role rowfence_{role}; set fence.proof = '{}'", rowfence::secret::proof(token))).await;
        sql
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
