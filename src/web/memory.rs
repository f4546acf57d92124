//! Divides between tenants the memory that large bodies and answers take.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use poem::http::StatusCode;
use poem::{Request, Response};

use super::Caller;
use crate::db::{GUEST_ROLE, Permit, Pool, Shares};
use crate::error::{Problem, Result};

const TOTAL_MIB: usize = 96;
const MAX_WAITING: usize = 64;
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// A body is copied as it is parsed, bound and sent to Postgres.
const COPIES_OF_A_BODY: usize = 4;
/// A larger answer counts against its tenant's share.
pub const LARGE_ANSWER_BYTES: usize = 512 << 10;
const SMALL_PARSED_BYTES: usize = 256 << 10;
const MAX_PARSED_MIB: usize = 32;

#[derive(Clone)]
pub struct Memory {
    pool: Pool,
    shares: Arc<Shares>,
}

/// In a request's data, so that the permit lasts as long as the request.
#[derive(Clone)]
struct ForBody(Memory, Arc<OnceLock<Permit>>);

struct Held(Bytes, #[expect(dead_code, reason = "it is kept for its drop")] Permit);

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Memory {
    pub fn new(pool: Pool) -> Self {
        Self { pool, shares: Arc::new(Shares::new(TOTAL_MIB).max_waiting(MAX_WAITING)) }
    }

    pub fn attach_to(&self, request: &mut Request) {
        request.set_data(ForBody(self.clone(), Arc::default()));
    }

    /// Waits for room for the request's body. A call that the server makes to itself needs none.
    pub(super) async fn reserve_for_body(request: &Request, bytes: usize) -> Result<()> {
        if let Some((ForBody(memory, slot), caller)) = request.data().zip(request.data::<Caller>()) {
            let permit = memory.reserve(caller, bytes.saturating_mul(COPIES_OF_A_BODY), WAIT_TIMEOUT).await?;
            drop(slot.set(permit));
        }
        Ok(())
    }

    /// Counts an answer until its client has read it. It is in memory already, so it cannot wait for room.
    pub async fn hold(&self, caller: &Caller, mut answer: Response) -> Result<Response> {
        let bytes = answer.take_body().into_bytes().await.map_err(Problem::internal)?;
        if bytes.len() <= LARGE_ANSWER_BYTES {
            answer.set_body(bytes);
        } else {
            let permit = self.reserve(caller, bytes.len(), Duration::ZERO).await?;
            answer.set_body(Bytes::from_owner(Held(bytes, permit)));
        }
        Ok(answer)
    }

    pub async fn reserve_for_json(&self, caller: &Caller, json: &[u8]) -> Result<Option<Permit>> {
        // An upper bound on a tree of serde_json's values, in which a container has room for four from the start.
        let sizes = json.iter().map(|byte| match byte {
            b'{' => 600,
            b'[' => 300,
            b',' => 100,
            _ => 2,
        });
        let bytes = sizes.sum();
        if bytes > MAX_PARSED_MIB << 20 {
            let detail =
                format!("This has so many values that it is over the limit of {MAX_PARSED_MIB} MiB in memory.");
            return Err(Problem::new(StatusCode::CONFLICT, "limit_reached", detail));
        } else if bytes <= SMALL_PARSED_BYTES {
            return Ok(None);
        }
        // Those who wait hold their text meanwhile.
        let timeout = if json.len() <= SMALL_PARSED_BYTES { WAIT_TIMEOUT } else { Duration::ZERO };
        self.reserve(caller, bytes, timeout).await.map(Some)
    }

    async fn reserve(&self, caller: &Caller, bytes: usize, timeout: Duration) -> Result<Permit> {
        let tenant = self.pool.signed_in_tenant(&caller.identity(GUEST_ROLE)).await?;
        let tenant = tenant.unwrap_or_else(|| caller.client().unconfirmed());
        let permit = self.shares.wait(tenant, bytes.div_ceil(1 << 20), timeout).await;
        permit.map_err(|busy| Problem::busy(busy, "large requests and answers"))
    }
}
