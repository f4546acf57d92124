//! Accounts: the routes that need a password hashed or a mailed token redeemed.

pub mod account;
pub mod invites;
pub mod me;
pub mod password;
mod provider;
pub mod sign_in;
pub mod sso;

use poem_openapi::{ApiResponse, Object};
use tokio_postgres::Row;

use crate::db::{Pool, Query};
use crate::error::{Problem, Result};
use crate::wire::Caller;
use password::Hasher;

/// The role of the auth login's transactions.
pub const AUTH_ROLE: &str = "rowfence_auth";

/// What the handlers that issue or redeem a credential share.
#[derive(Clone)]
pub struct Credentials {
    pool: Pool,
    hasher: Hasher,
    session_lifetime: String,
}

impl Credentials {
    pub fn new(auth: Pool, session_seconds: u32) -> Self {
        Self { pool: auth, hasher: Hasher::new(), session_lifetime: format!("{session_seconds} seconds") }
    }

    async fn call(&self, caller: &Caller, query: Query) -> Result<Row> {
        Ok(self.pool.write_one(&caller.identity(AUTH_ROLE), query).await?)
    }

    /// For a query whose first column is the seconds to wait, or 0.
    async fn throttled(&self, caller: &Caller, query: Query) -> Result<Row> {
        let row = self.call(caller, query).await?;
        match row.get::<_, i32>(0) {
            0 => Ok(row),
            seconds => Err(Problem::throttled(seconds.unsigned_abs())),
        }
    }
}

/// Marks an operation as needing a token in the OpenAPI document. `Caller` reads the token.
#[derive(poem_openapi::SecurityScheme)]
#[oai(rename = "bearer", ty = "bearer")]
struct Token(#[expect(dead_code)] poem_openapi::auth::Bearer);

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
