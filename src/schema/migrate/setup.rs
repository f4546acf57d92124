//! Creates and registers the server's two logins, and names the first super admin.

use std::num::NonZeroU32;

use anyhow::{Context, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::{digest, hmac, pbkdf2};
use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use crate::config::Logins;
use crate::db::{self, quote_identifier, quote_literal};
use crate::identity::password;

const FORGET_DROPPED: &str = "set local role rowfence_owner;
    delete from fence.logins where kind in ('api', 'auth') and name not in (select rolname from pg_roles)";

/// Makes the login of each URL, with the URL's password. Run again, it sets the passwords that have changed.
pub async fn create_logins(migrate_url: &str, logins: &Logins) -> anyhow::Result<()> {
    create_suffixed_logins(migrate_url, logins, None).await
}

/// `suffix` is what the URLs' users have after their roles' names.
pub(crate) async fn create_suffixed_logins(
    migrate_url: &str,
    logins: &Logins,
    suffix: Option<&str>,
) -> anyhow::Result<()> {
    let mut client = connect_migrated(migrate_url).await?;
    let own_suffix = db::login_suffix(migrate_url, client.query_one("select session_user::text", &[]).await?.get(0))?;
    let made = write_logins(&mut client, logins, suffix.unwrap_or(&own_suffix)).await?;
    // A dot may be part of a name, or start a pooler's suffix. Only connecting tells.
    for (name, url) in made.iter().filter(|(name, _)| suffix.is_none() && name.contains(['.', '@'])) {
        if let Some(fault) = mistaken_login(name, url).await {
            for (name, _) in &made {
                client.batch_execute(&format!("drop role {}", quote_identifier(name))).await?;
            }
            client.batch_execute(&format!("begin; {FORGET_DROPPED}; commit")).await?;
            let suffix = &name[name.rfind(['.', '@']).unwrap_or(0)..];
            bail!(
                "a role named {name} does not work through its URL: {fault}. If a pooler takes {suffix} off the name, \
                 add --login-suffix {suffix}. If it is part of the name, add --login-suffix ''"
            );
        }
    }
    Ok(())
}

/// Why the URL does not lead to the role of this name. None too if nothing there answers.
async fn mistaken_login(name: &str, url: &str) -> Option<String> {
    let attempt =
        async { anyhow::Ok(db::connect(url).await?.query_typed_one("select session_user::text", &[]).await?) };
    match attempt.await {
        Ok(row) => {
            Some(row.get::<_, &str>(0)).filter(|found| *found != name).map(|found| format!("it leads to {found}"))
        }
        Err(error) => {
            let refusal = error.chain().find_map(|cause| cause.downcast_ref::<DbError>())?;
            // Any other refusal, such as one by pg_hba.conf, says nothing of the name.
            let is_about_name = matches!(&refusal.code().code()[..2], "08" | "28" | "XX")
                && refusal.routine() != Some("ClientAuthentication");
            is_about_name.then(|| refusal.message().to_owned())
        }
    }
}

/// Gives the name and the URL of each role that is new.
async fn write_logins<'a>(
    client: &mut Client,
    logins: &'a Logins,
    suffix: &str,
) -> anyhow::Result<Vec<(String, &'a str)>> {
    let transaction = client.transaction().await?;
    let facts = transaction.query_one("select session_user::text, core.takes_plain_passwords()", &[]).await?;
    let (mut taken, is_plain, mut made): (Vec<String>, bool, _) = (vec![facts.get(0)], facts.get(1), Vec::new());
    let installed_at = "select min(applied_on) from fence_install.core_history";
    let installed_at: String = transaction.query_one(installed_at, &[]).await?.get(0);

    for (kind, url) in [("api", &logins.api_url), ("auth", &logins.auth_url)] {
        let setting = format!("ROWFENCE_{}_URL", kind.to_uppercase());
        let config = db::parse_url(url).context(setting.clone())?;
        let name = config.get_user().with_context(|| format!("{setting} names no user"))?;
        let name = name.strip_suffix(suffix).unwrap_or(name);
        ensure!(!taken.iter().any(|other| other == name), "{setting} needs a login of its own, and {name} is in use");
        taken.push(name.to_owned());

        let login = quote_identifier(name);
        let other = if kind == "api" { "rowfence_auth" } else { "rowfence_api" };
        let facts = "select rolcanlogin, exists (select from pg_auth_members where (roleid, member) = ($2::text::regrole, r.oid))
                     from pg_roles r where rolname = $1";
        match transaction.query_opt(facts, &[&name, &other]).await? {
            Some(role) => {
                ensure!(role.get::<_, bool>(0), "{setting} names {name}, which is a role and no login");
                ensure!(
                    !role.get::<_, bool>(1),
                    "{setting} names {name}, which belongs to {other}. Swap the two URLs, or run `revoke {other} from {login}`"
                );
            }
            None => {
                transaction.batch_execute(&format!("create role {login} login noinherit")).await?;
                made.push((name.to_owned(), url.as_str()));
            }
        }
        if let Some(password) = config.get_password() {
            // A verifier keeps the password out of statement logs.
            let secret = match is_plain {
                true => String::from_utf8(password.to_vec()).context("the password is not UTF-8")?,
                false => stable_verifier(password, &format!("{name} {installed_at}")),
            };
            transaction.batch_execute(&format!("alter role {login} password {}", quote_literal(&secret))).await?;
        }
        transaction
            .batch_execute(&format!(
                "grant rowfence_{kind} to {login};
                 alter role {login} set idle_in_transaction_session_timeout = '1min';
                 alter role {login} set tcp_keepalives_idle = '1min';
                 alter role {login} set tcp_keepalives_interval = '10s';
                 alter role {login} set default_transaction_isolation = 'read committed';
                 set local role rowfence_owner"
            ))
            .await?;
        transaction
            .execute(
                "insert into fence.logins (name, role_oid, kind) select rolname, oid, $2 from pg_roles where rolname = $1
                 on conflict (name) do update set role_oid = excluded.role_oid, kind = excluded.kind",
                &[&name, &kind],
            )
            .await?;
        transaction.batch_execute("set local role none").await?;
    }
    transaction.batch_execute(&format!("{FORGET_DROPPED}; select core.mend_standings()")).await?;
    transaction.commit().await?;
    Ok(made)
}

/// A SCRAM verifier (RFC 5802) whose salt comes from `seed`. PgBouncer may hold a copy of the verifier,
/// which a new salt for the same password would break.
fn stable_verifier(password: &[u8], seed: &str) -> String {
    const ROUNDS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
    let sha256 = |bytes: &[u8]| digest::digest(&digest::SHA256, bytes);
    let prepared = std::str::from_utf8(password).ok().and_then(|text| stringprep::saslprep(text).ok());
    let (seed, mut salted) = (sha256(seed.as_bytes()), [0; 32]);
    let (salt, password) = (&seed.as_ref()[..16], prepared.as_deref().map_or(password, str::as_bytes));
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, salt, password, &mut salted);
    let key = |name: &str| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), name.as_bytes());
    let [salt, stored, server] = [salt, sha256(key("Client Key").as_ref()).as_ref(), key("Server Key").as_ref()]
        .map(|bytes| BASE64_STANDARD.encode(bytes));
    format!("SCRAM-SHA-256${ROUNDS}:{salt}${stored}:{server}")
}

/// A login is known by its role's oid too, which a restore into another cluster changes.
pub async fn adopt_restored_logins(migrate_url: &str) -> anyhow::Result<()> {
    let adoption = "set role rowfence_owner;
        update fence.logins set role_oid = r.oid from pg_roles r where r.rolname = name and r.oid <> role_oid";
    Ok(connect_migrated(migrate_url).await?.batch_execute(adoption).await?)
}

/// Makes a super admin with this password. An account that has the email already takes the
/// password and loses its sessions: anyone could have signed up with that address first.
pub async fn create_super_admin(migrate_url: &str, email: &str, new_password: &str) -> anyhow::Result<()> {
    let hash = password::Hasher::new().hash(new_password.to_owned(), "The password").await?;
    let client = connect_migrated(migrate_url).await?;
    client.batch_execute("set role rowfence_core").await?;
    client.execute("select core.install_super_admin($1, $2)", &[&email, &hash]).await?;
    Ok(())
}

pub(crate) async fn connect_migrated(url: &str) -> anyhow::Result<Client> {
    require_migrated(url).await?;
    db::connect(url).await
}

pub(crate) async fn require_migrated(url: &str) -> anyhow::Result<()> {
    ensure!(
        !super::installed(url).await?.is_empty(),
        "this database has no Rowfence schema. Run `rowfence migrate` first"
    );
    Ok(())
}
