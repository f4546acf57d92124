//! Argon2id, off the async threads and bounded, since each hash takes 19 MiB and a core.

use std::sync::{Arc, LazyLock};

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use tokio::sync::{Semaphore, oneshot};

use crate::error::{Problem, Result};

const LENGTHS: std::ops::RangeInclusive<usize> = 8..=1024;
const MAX_WAITING: usize = 128;

/// Checked in place of a missing account's hash, so that both take the same time.
static DUMMY_HASH: LazyLock<String> = LazyLock::new(|| hash_now(&crate::secret::random()).unwrap_or_default());

#[derive(Clone)]
pub struct Hasher {
    queue: Arc<Semaphore>,
    cores: Arc<Semaphore>,
}

impl Hasher {
    pub fn new() -> Self {
        // Half of the cores at most, so that a flood of sign-ins leaves room for other requests.
        let cores = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
        Self { queue: Arc::new(Semaphore::new(MAX_WAITING)), cores: Arc::new(Semaphore::new(cores)) }
    }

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
        let _permit = self.queue.try_acquire().map_err(busy)?;
        // The permit moves with the work, which goes on even if the request is cancelled.
        let core = self.cores.clone().acquire_owned().await.map_err(Problem::internal)?;
        let (sender, outcome) = oneshot::channel();
        // A thread of its own, since a lowered priority cannot be raised again.
        let thread = std::thread::Builder::new().spawn(move || {
            let _core = core;
            lower_priority();
            drop(sender.send(work()));
        });
        thread.map_err(Problem::internal)?;
        outcome.await.map_err(Problem::internal)
    }
}

/// Lets other requests take the core first. Only on Linux does a thread have a priority of its own.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: nice takes no pointer, and changes only the scheduling of this thread.
    unsafe {
        nix::libc::nice(10);
    }
}

fn hash_now(password: &str) -> Result<String> {
    Argon2::default().hash_password(password.as_bytes()).map(|hash| hash.to_string()).map_err(Problem::internal)
}
