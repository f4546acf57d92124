//! Divides between tenants the work on files that a server takes on at once.

use std::time::Duration;

use crate::db::{Permit, Shares, Tenant};
use crate::error::{Problem, Result};

const UPLOAD_TIMEOUT: Duration = Duration::from_secs(10);
const READER_TIMEOUT: Duration = Duration::from_secs(60);

pub struct FileShares {
    /// Bounds the disk space that temporary files use.
    uploads: Shares,
    /// Bounds the memory of files that are being parsed, here and in Postgres.
    readers: Shares,
}

impl FileShares {
    pub fn new() -> Self {
        Self { uploads: Shares::new(64).max_waiting(64), readers: Shares::new(3).max_each(1) }
    }

    pub(super) async fn upload(&self, tenant: Tenant) -> Result<Permit> {
        self.uploads.wait(tenant, 1, UPLOAD_TIMEOUT).await.map_err(|busy| Problem::busy(busy, "uploads"))
    }

    pub(super) async fn reader(&self, tenant: Tenant) -> Result<Permit> {
        self.readers.wait(tenant, 1, READER_TIMEOUT).await.map_err(|busy| Problem::busy(busy, "imports"))
    }
}
