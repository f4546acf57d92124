//! The server's own key. It encrypts what the server must read back, so that a database dump holds nothing usable.

use anyhow::ensure;
use poem::http::StatusCode;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};
use uuid::Uuid;

use crate::error::{Problem, Result};
use crate::secret;

pub const VARIABLE: &str = "ROWFENCE_SECRET_KEY";
const MIN_CHARACTERS: usize = 32;

#[derive(Clone)]
pub struct SecretKey(Option<LessSafeKey>);

impl SecretKey {
    /// A server with no key runs, and fails only at what needs one.
    pub fn new(text: Option<&str>) -> anyhow::Result<Self> {
        let Some(text) = text.map(str::trim).filter(|text| !text.is_empty()) else { return Ok(Self(None)) };
        ensure!(
            text.chars().count() >= MIN_CHARACTERS,
            "{VARIABLE} needs at least {MIN_CHARACTERS} characters. `openssl rand -hex 32` makes one"
        );
        let material = Salt::new(HKDF_SHA256, b"rowfence").extract(text.as_bytes());
        let key = material.expand(&[b"second factor"], &CHACHA20_POLY1305).expect("a key is short enough for HKDF");
        Ok(Self(Some(LessSafeKey::new(key.into()))))
    }

    /// The result decrypts only for this user, so it cannot be copied to another's row.
    pub fn encrypt(&self, user: Uuid, plain: &[u8]) -> Result<Vec<u8>> {
        let (nonce, mut sealed) = (secret::random_bytes::<NONCE_LEN>(), plain.to_vec());
        (self.key()?.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(user), &mut sealed))
            .map_err(Problem::internal)?;
        Ok([&nonce[..], &sealed].concat())
    }

    pub fn decrypt(&self, user: Uuid, stored: &[u8]) -> Result<Vec<u8>> {
        let key = self.key()?;
        let plain = stored.split_first_chunk().and_then(|(nonce, sealed)| {
            let nonce = Nonce::assume_unique_for_key(*nonce);
            Some(key.open_in_place(nonce, Aad::from(user), &mut sealed.to_vec()).ok()?.to_vec())
        });
        plain.ok_or_else(|| {
            let detail = "is not the key that this second factor was set up with. A recovery code still works.";
            unavailable("secret_key_changed", format!("The server's {VARIABLE} {detail}"))
        })
    }

    fn key(&self) -> Result<&LessSafeKey> {
        self.0.as_ref().ok_or_else(|| {
            let detail = format!("A second factor needs a key on the server. The operator must set {VARIABLE}.");
            unavailable("secret_key_missing", detail)
        })
    }
}

fn unavailable(code: &str, detail: String) -> Problem {
    tracing::warn!("{detail}");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, code, detail)
}
