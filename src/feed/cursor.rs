//! Encrypts cursors. One in the clear would tell how many transactions others have run.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use uuid::Uuid;

use crate::db::{AUTH_ROLE, Identity, Pool, Query};
use crate::error::{Problem, Result};
use crate::identity::secret_key::{Purpose, SecretKey};

const PURPOSE: Purpose = Purpose { name: "cursor", remedy: "" };
/// A cursor lists the transactions that were under way. This is room for about thirty.
const PADDED_BYTES: usize = 384;

#[derive(Clone)]
pub struct Cursors(SecretKey);

impl Cursors {
    /// The key is the database's, so that every server has the same one with no setting.
    pub async fn load(auth: &Pool) -> anyhow::Result<Self> {
        let row = auth.read_one(&Identity::nobody(AUTH_ROLE), Query::new("select core.cursor_key()")).await?;
        Ok(Self(SecretKey::new(row.get(0), &PURPOSE)?))
    }

    pub fn seal(&self, cursor: &str) -> Result<String> {
        let padded = format!("{cursor:width$}", width = cursor.len().next_multiple_of(PADDED_BYTES));
        Ok(BASE64_URL_SAFE_NO_PAD.encode(self.0.encrypt(Uuid::nil(), padded.as_bytes())?))
    }

    /// `field` is the parameter or the header that it came in.
    pub fn open(&self, sealed: &str, field: &str) -> Result<String> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed.trim()).ok();
        let padded = bytes.and_then(|bytes| String::from_utf8(self.0.open(Uuid::nil(), &bytes)?).ok());
        let fault =
            || Problem::invalid("invalid_cursor", field, "must be one that this feed gave. Leave it out to start");
        Ok(padded.ok_or_else(fault)?.trim_end().to_owned())
    }
}
