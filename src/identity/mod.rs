//! Who people are: passwords, mailed links, single sign-on and route guards.

pub mod account;
pub mod guard;
pub mod invites;
pub mod mail;
pub mod me;
pub mod password;
mod provider;
pub mod sign_in;
pub mod sso;

use poem_openapi::{ApiResponse, Object};
use tokio_postgres::Row;

use crate::db::{AUTH_ROLE, Pool, Query};
use crate::error::{Problem, Result};
use crate::web::Caller;
use password::Hasher;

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
