//! Tokens, and the proofs that stand for them in the database.

use sha2::{Digest, Sha256};

/// 256 random bits, as hex.
pub fn random() -> String {
    hex::encode(random_bytes::<32>())
}

pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// A new session token. The prefix lets secret scanners find one that leaks.
pub fn session_token() -> String {
    format!("rf_session_{}", random())
}

/// The value of `fence.proof` for a bearer token.
pub fn proof(token: &str) -> String {
    digest(token.as_bytes())
}

/// SHA-256, as hex.
pub fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// The cryptography of every TLS client. ring builds in seconds and needs no CMake.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange")]
pub fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Installs `tls_provider` as the process's default, which HTTPS clients need.
pub fn choose_tls_provider() {
    // It fails only if one is installed already.
    let _ = tls_provider().install_default();
}
