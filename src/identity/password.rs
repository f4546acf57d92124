//! Argon2id, off the async threads and bounded, since each hash takes 19 MiB and a core.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};

use crate::db::{Shares, Tenant};
use crate::error::{Problem, Result};
use crate::web::{Caller, worker};

const LENGTHS: std::ops::RangeInclusive<usize> = 8..=1024;
/// For each client.
const MAX_WAITING: usize = 128;
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Checked in place of a missing account's hash, so that both take the same time.
static DUMMY_HASH: LazyLock<String> = LazyLock::new(|| hash_now(&crate::secret::random()).unwrap_or_default());

#[derive(Clone)]
pub struct Hasher(Arc<Shares>);

/// The hasher, in the share of one client.
pub struct ClientHasher<'a>(&'a Shares, Tenant);

impl Hasher {
    pub fn new() -> Self {
        // One client gets half of the cores at most. One more is kept for the others.
        let cores = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
        Self(Arc::new(Shares::new(cores + 1).max_each(cores).max_waiting(MAX_WAITING)))
    }

    pub fn of(&self, caller: &Caller) -> ClientHasher<'_> {
        ClientHasher(&self.0, caller.client())
    }

    /// For a command, which has no client.
    pub async fn hash(&self, password: String, field: &str) -> Result<String> {
        ClientHasher(&self.0, Tenant::named("a command")).hash(password, field).await
    }
}

impl ClientHasher<'_> {
    /// Hashes a new password. `field` names it in the error if it is too short or too long.
    pub async fn hash(&self, password: String, field: &str) -> Result<String> {
        if !LENGTHS.contains(&password.chars().count()) {
            let fault = format!("must have from {} to {} characters", LENGTHS.start(), LENGTHS.end());
            return Err(Problem::invalid("invalid_value", field, fault));
        }
        self.run_queued(move || hash_now(&password)).await?
    }

    pub async fn hash_if_given(&self, password: Option<String>) -> Result<Option<String>> {
        match password {
            Some(password) => self.hash(password, "password").await.map(Some),
            None => Ok(None),
        }
    }

    pub async fn verify(&self, password: String, hash: Option<String>) -> Result<bool> {
        self.run_queued(move || {
            let matches = PasswordHash::new(hash.as_deref().unwrap_or(&DUMMY_HASH))
                .is_ok_and(|parsed| Argon2::default().verify_password(password.as_bytes(), &parsed).is_ok());
            matches && hash.is_some()
        })
        .await
    }

    async fn run_queued<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let busy = |_| Problem::unavailable("busy", "Too many passwords are being checked. Try again.");
        let permit = self.0.wait(self.1, 1, WAIT_TIMEOUT).await.map_err(busy)?;
        worker::run_in_turn(permit, work).await
    }
}

fn hash_now(password: &str) -> Result<String> {
    Argon2::default().hash_password(password.as_bytes()).map(|hash| hash.to_string()).map_err(Problem::internal)
}
