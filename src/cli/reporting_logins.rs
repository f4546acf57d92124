use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use tokio_postgres::Client;

use super::Migrator;
use super::print::{Output, table};
use crate::db::ReportingPassword;
use crate::schema::migrate::setup::connect_migrated;

#[derive(Subcommand)]
pub enum ReportingLogins {
    /// Give a member who holds reporting.connect a login, and print its password once
    Create {
        #[command(flatten)]
        common: Common,
        /// The member's email.
        email: String,
        /// The org, if the user has several.
        #[arg(long, value_name = "SLUG")]
        org: Option<String>,
        #[arg(long, default_value = "Reporting")]
        name: String,
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(i32).range(1..=20))]
        connection_limit: i32,
        /// Such as 2030-01-31T00:00:00Z.
        #[arg(long, value_name = "TIME")]
        expires_at: Option<jiff::Timestamp>,
    },
    /// List every org's logins
    List(Common),
    /// Give a login a new password, and end its connections
    Rotate(Named),
    /// Revoke a login, and end its connections
    Revoke(Named),
}

#[derive(Args)]
pub struct Common {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,
    /// Where analysts reach Postgres, for a login's URL. By default, where this command does.
    #[arg(long, env = "ROWFENCE_REPORTING_HOST", value_parser = crate::config::database_host, value_name = "HOST:PORT")]
    reporting_host: Option<String>,
}

#[derive(Args)]
pub struct Named {
    #[command(flatten)]
    common: Common,
    /// Its username or id.
    login: String,
}

impl ReportingLogins {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let (Self::Create { common, .. }
        | Self::List(common)
        | Self::Rotate(Named { common, .. })
        | Self::Revoke(Named { common, .. })) = &self;
        let client = connect_migrated(&common.database.migrate_url).await?;
        client.batch_execute("set role rowfence_core").await?;
        let facts = client.query_one("select session_user::text, core.takes_plain_passwords()", &[]).await?;
        let password = ReportingPassword::random();
        let secret = password.for_postgres(facts.get(1));
        let unknown = |login: &str| format!("there is no reporting login {login}");
        let issued = match &self {
            Self::List(_) => return list(&client, &common.output).await,
            Self::Revoke(Named { login, .. }) => {
                let revoked = client
                    .execute("delete from core.reporting_logins where $1 in (username, id::text)", &[login])
                    .await?;
                ensure!(revoked > 0, unknown(login));
                return common.output.finish(&json!({"revoked": login}), &format!("Revoked {login}."), true);
            }
            Self::Rotate(Named { login, .. }) => {
                let rotate = "select l.id, l.username from core.reporting_logins r, core.change_reporting_password(r.org_id, r.id, $2) l
                              where r.id = (select id from core.reporting_logins where $1 in (username, id::text))";
                client.query_opt(rotate, &[login, &secret]).await?.with_context(|| unknown(login))?
            }
            Self::Create { email, org, name, connection_limit, expires_at, .. } => {
                let (org, member) = find_member(&client, email, org.as_deref()).await?;
                let create =
                    "select id, username from core.add_reporting_login($1, $2, $3, $4, $5, $6::text::timestamptz)";
                let expiry = expires_at.map(|time| time.to_string());
                client.query_one(create, &[&org, &member, name, &secret, connection_limit, &expiry]).await?
            }
        };
        let address =
            crate::db::analysts_address(&common.database.migrate_url, facts.get(0), common.reporting_host.as_deref())?;
        let url = password.url(issued.get(1), &address);
        let result = json!({"id": issued.get::<_, uuid::Uuid>(0), "username": issued.get::<_, &str>(1), "password": password.0, "url": url});
        common.output.finish(&result, &format!("{url}\nThe password is not shown again."), true)
    }
}

async fn find_member(client: &Client, email: &str, org: Option<&str>) -> anyhow::Result<(uuid::Uuid, uuid::Uuid)> {
    let members = "select m.org_id, m.id, u.is_super_admin or 'reporting.connect' = any (core.permissions_of_member(m.org_id, m.id))
                   from core.members m join core.users u on u.id = m.user_id join core.orgs o on o.id = m.org_id
                   where u.email = core.fold_email($1) and m.status = 'active' and coalesce($2::text in (o.slug, o.id::text), true)";
    match &client.query(members, &[&email, &org]).await?[..] {
        [] => bail!("{email} is no active member{}", org.map(|org| format!(" of {org}")).unwrap_or_default()),
        [member] if member.get(2) => Ok((member.get(0), member.get(1))),
        [_] => bail!("{email} lacks the permission reporting.connect"),
        _ => bail!("{email} belongs to several orgs. Choose one with --org"),
    }
}

async fn list(client: &Client, output: &Output) -> anyhow::Result<ExitCode> {
    let listing = "select json_build_object('id', r.id, 'username', username, 'org', o.slug, 'member', m.email, 'name', r.name, 'expiresAt', expires_at)
                   from core.reporting_logins r join core.members m on (m.org_id, m.id) = (r.org_id, r.member_id)
                   join core.orgs o on o.id = r.org_id order by o.slug, m.email, r.id";
    let logins: Vec<Value> = client.query(listing, &[]).await?.iter().map(|row| row.get(0)).collect();
    let fields = ["username", "org", "member", "name", "expiresAt"];
    let text = table(
        fields,
        logins.iter().map(|login| fields.map(|field| login[field].as_str().unwrap_or("never").to_owned())),
    );
    output.finish(&logins, &text, true)
}
