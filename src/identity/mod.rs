//! Who people are: passwords, second factors, mailed links, single sign-on and route guards.

pub mod account;
pub mod guard;
pub mod invites;
pub mod mail;
pub mod me;
pub mod password;
mod provider;
mod provider_token;
pub mod second_factor;
pub mod secret_key;
pub mod sign_in;
pub mod sso;

use poem::http::StatusCode;
use poem_openapi::{ApiResponse, Object};
use tokio_postgres::Row;
use uuid::Uuid;

use crate::db::{AUTH_ROLE, Pool, Query};
use crate::error::{Problem, Result};
use crate::web::Caller;
use password::Hasher;
use secret_key::SecretKey;

/// What the handlers that issue or redeem a credential share.
#[derive(Clone)]
pub struct Credentials {
    pool: Pool,
    hasher: Hasher,
    secret_key: SecretKey,
    session_lifetime: String,
}

/// A signed-in caller who has given their password again.
struct Confirmed {
    user_id: Uuid,
    password_hash: String,
    client: String,
}

impl Confirmed {
    /// A query whose first two parameters are those of `core.confirmed_user`.
    fn query(self, sql: &str) -> Query {
        Query::new(sql).with(self.password_hash).with(self.client)
    }
}

impl Credentials {
    pub fn new(auth: Pool, session_seconds: u32, secret_key: SecretKey) -> Self {
        Self { pool: auth, hasher: Hasher::new(), secret_key, session_lifetime: format!("{session_seconds} seconds") }
    }

    async fn write_one(&self, caller: &Caller, query: Query) -> Result<Row> {
        Ok(self.pool.write_one(&caller.identity(AUTH_ROLE), query).await?)
    }

    /// For a query whose first column is the seconds to wait, or 0.
    async fn throttled(&self, caller: &Caller, query: Query) -> Result<Row> {
        let row = self.write_one(caller, query).await?;
        match row.get::<_, i32>(0) {
            0 => Ok(row),
            seconds => Err(Problem::throttled(seconds.unsigned_abs())),
        }
    }

    /// Checks a password, which came in `field`, against the caller's own.
    async fn confirm(&self, caller: &Caller, password: String, field: &str) -> Result<Confirmed> {
        let query = Query::new("select retry_after, user_id, password_hash from core.begin_confirmation($1)");
        let account = self.throttled(caller, query.with(caller.rate_limit_key())).await?;
        let hash: Option<String> = account.get(2);
        let detail = match (self.hasher.of(caller).verify(password, hash.clone()).await?, hash) {
            (true, Some(password_hash)) => {
                return Ok(Confirmed { user_id: account.get(1), password_hash, client: caller.rate_limit_key() });
            }
            (_, Some(_)) => "The password is wrong.",
            (_, None) => "This account has no password yet. Ask for a reset link, and choose one.",
        };
        Err(Problem::new(StatusCode::FORBIDDEN, "wrong_password", detail).at(field))
    }
}

#[derive(Object)]
struct Notice {
    message: String,
}

#[derive(ApiResponse)]
enum Done {
    /// Done.
    #[oai(status = 204)]
    Done,
}
