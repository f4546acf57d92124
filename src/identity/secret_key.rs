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

/// What a key encrypts. Each purpose derives a key of its own.
pub struct Purpose {
    pub name: &'static str,
    /// What someone can do if the server's key has changed.
    pub remedy: &'static str,
}

pub const SECOND_FACTOR: Purpose = Purpose { name: "second factor", remedy: "A recovery code still works." };

#[derive(Clone)]
pub struct SecretKey(Option<LessSafeKey>, &'static Purpose);

impl SecretKey {
    /// A server with no key runs, and fails only at what needs one.
    pub fn new(text: Option<&str>, purpose: &'static Purpose) -> anyhow::Result<Self> {
        let Some(text) = text.map(str::trim).filter(|text| !text.is_empty()) else { return Ok(Self(None, purpose)) };
        ensure!(
            text.chars().count() >= MIN_CHARACTERS,
            "{VARIABLE} needs at least {MIN_CHARACTERS} characters. `openssl rand -hex 32` makes one"
        );
        let material = Salt::new(HKDF_SHA256, b"rowfence").extract(text.as_bytes());
        let label = [purpose.name.as_bytes()];
        let key = material.expand(&label, &CHACHA20_POLY1305).expect("a key is short enough for HKDF");
        Ok(Self(Some(LessSafeKey::new(key.into())), purpose))
    }

    /// The result decrypts only for this owner, so it cannot be copied to another's row.
    pub fn encrypt(&self, owner: Uuid, plain: &[u8]) -> Result<Vec<u8>> {
        let (nonce, mut sealed) = (secret::random_bytes::<NONCE_LEN>(), plain.to_vec());
        (self.key()?.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(owner), &mut sealed))
            .map_err(Problem::internal)?;
        Ok([&nonce[..], &sealed].concat())
    }

    pub fn decrypt(&self, owner: Uuid, stored: &[u8]) -> Result<Vec<u8>> {
        self.key()?;
        self.open(owner, stored).ok_or_else(|| {
            let Purpose { name, remedy } = self.1;
            let detail = format!("The server's {VARIABLE} is not the key that this {name} was set up with. {remedy}");
            unavailable("secret_key_changed", detail)
        })
    }

    /// As `decrypt`, where a failure is no fault.
    pub fn open(&self, owner: Uuid, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = sealed.split_first_chunk()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        Some(self.0.as_ref()?.open_in_place(nonce, Aad::from(owner), &mut sealed.to_vec()).ok()?.to_vec())
    }

    fn key(&self) -> Result<&LessSafeKey> {
        self.0.as_ref().ok_or_else(|| {
            let detail = format!("A {} needs a key on the server. The operator must set {VARIABLE}.", self.1.name);
            unavailable("secret_key_missing", detail)
        })
    }
}

fn unavailable(code: &str, detail: String) -> Problem {
    tracing::warn!("{detail}");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, code, detail)
}
