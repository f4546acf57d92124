//! The demo's database: its logins, its sample data and its accounts.

use std::collections::BTreeMap;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use uuid::Uuid;

use crate::config::Logins;
use crate::db::cluster::Cluster;
use crate::db::{self, quote_identifier};
use crate::identity::password::Hasher;
use crate::schema::migrate::{self, setup};
use crate::schema::{BuiltIn, SqlModule};
use crate::secret;

/// Each runs once, as the superuser, in this order.
const SEEDS: [(&str, &str); 4] = [
    ("core", include_str!("core.sql")),
    ("freight", include_str!("freight.sql")),
    ("lending", include_str!("lending.sql")),
    ("pages", include_str!("pages.sql")),
];

/// The contents of `demo.json`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub base_url: String,
    pub database: Database,
    pub sync_key: String,
    pub accounts: BTreeMap<String, Account>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Database {
    pub superuser_url: String,
    pub migrate_url: String,
    pub api_url: String,
    pub auth_url: String,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Account {
    pub email: String,
    pub password: String,
    pub token: String,
    pub user_id: Uuid,
    pub org_id: Option<Uuid>,
    pub member_id: Option<Uuid>,
    pub party_id: Option<Uuid>,
    pub reporting_url: Option<String>,
}

impl Database {
    /// The URLs of the database `name` in a private cluster.
    pub fn in_cluster(cluster: &Cluster, name: &str) -> Self {
        let url = |login: &str| cluster.url(login, &cluster.password_for(login), name);
        Self {
            superuser_url: cluster.superuser_url(name),
            migrate_url: url("portal_migrate"),
            api_url: url("portal_api"),
            auth_url: url("portal_auth"),
        }
    }

    /// Creates it if need be, as a managed service would: owned by a login that is no superuser.
    pub async fn create(cluster: &Cluster, name: &str) -> anyhow::Result<Self> {
        let client = db::connect(&cluster.superuser_url("postgres")).await?;
        let missing = client
            .query_one(
                "select to_regrole('portal_migrate') is null, not exists (select from pg_database where datname = $1)",
                &[&name],
            )
            .await?;
        if missing.get(0) {
            let password = cluster.password_for("portal_migrate");
            client.batch_execute(&format!("create role portal_migrate login createrole password '{password}'")).await?;
        }
        if missing.get(1) {
            client.batch_execute(&format!("create database {} owner portal_migrate", quote_identifier(name))).await?;
        }
        Ok(Self::in_cluster(cluster, name))
    }

    pub fn logins(&self) -> Logins {
        Logins { api_url: self.api_url.clone(), auth_url: self.auth_url.clone() }
    }
}

/// Migrates the database `name`, seeds it once, and gives every account a working token.
pub async fn install(cluster: &Cluster, name: &str, modules: &[SqlModule]) -> anyhow::Result<Manifest> {
    install_with(cluster, name, modules, &crate::modules::built_in().built_in()?).await
}

pub(crate) async fn install_with(
    cluster: &Cluster,
    name: &str,
    modules: &[SqlModule],
    built_in: &BuiltIn,
) -> anyhow::Result<Manifest> {
    let database = Database::create(cluster, name).await?;
    migrate::migrate(&database.migrate_url, modules, built_in, migrate::log_progress).await?;
    setup::create_logins(&database.migrate_url, &database.logins()).await?;

    let client = db::connect(&database.superuser_url).await?;
    client.batch_execute(concat!("begin;", include_str!("helpers.sql"))).await?;
    for (module, seed) in SEEDS.iter().filter(|(name, _)| modules.iter().any(|module| module.name == *name)) {
        if client.execute("insert into demo.seeded values ($1) on conflict do nothing", &[module]).await? == 1 {
            client.batch_execute(seed).await.with_context(|| format!("cannot seed {module}"))?;
            client.batch_execute("call demo.act_as(null)").await?;
        }
    }
    let accounts = open_accounts(&client, cluster, name).await?;
    let sync_key = format!("rf_sync_{}", secret::random());
    client.execute("call demo.renew_sync_key($1)", &[&secret::proof(&sync_key)]).await?;
    client.batch_execute("call demo.tidy_up(); commit").await?;
    Ok(Manifest { base_url: String::new(), database, sync_key, accounts })
}

async fn open_accounts(
    client: &Client,
    cluster: &Cluster,
    database: &str,
) -> anyhow::Result<BTreeMap<String, Account>> {
    let hasher = Hasher::new();
    let mut accounts = BTreeMap::new();
    let listing = "select a.name, u.email, a.user_id, a.org_id, a.member_id, a.party_id
                   from demo.accounts a join core.users u on u.id = a.user_id";
    for row in client.query(listing, &[]).await? {
        let name: String = row.get(0);
        let password = db::ReportingPassword(cluster.password_for(&format!("reporting {name}")));
        let login = client.query_one("select demo.reporting_login($1, $2)", &[&name, &password.verifier()]).await?;
        let account = Account {
            reporting_url: login
                .get::<_, Option<&str>>(0)
                .map(|login| password.url(login, &format!("127.0.0.1:{}/{database}", cluster.port()))),
            email: row.get(1),
            password: cluster.password_for(&name),
            token: secret::session_token(),
            user_id: row.get(2),
            org_id: row.get(3),
            member_id: row.get(4),
            party_id: row.get(5),
        };
        let hash = hasher.hash(account.password.clone(), "password").await?;
        client
            .execute("call demo.open_account($1, $2, $3)", &[&account.user_id, &hash, &secret::proof(&account.token)])
            .await?;
        accounts.insert(name, account);
    }
    Ok(accounts)
}
