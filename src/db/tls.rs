//! TLS to Postgres, with `sslmode` and `sslrootcert` as libpq reads them.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::certificate::Verifier;

pub struct Tls {
    checks_chain: bool,
    checks_name: bool,
    root_file: Option<String>,
}

impl Tls {
    /// Gives the checks, and the `sslmode` for the driver.
    pub fn new(mode: Option<&str>, root_file: Option<String>) -> anyhow::Result<(Self, Option<&str>)> {
        let (checks_chain, checks_name, mode) = match mode {
            Some("verify-ca" | "verify-full") => (true, mode == Some("verify-full"), Some("require")),
            Some("allow") => (false, false, Some("prefer")),
            None | Some("disable" | "prefer" | "require") => (false, false, mode),
            Some(_) => bail!("sslmode is one of disable, allow, prefer, require, verify-ca and verify-full"),
        };
        // Anyone can get a certificate from a public authority, so checking the chain without the name proves nothing.
        if root_file.as_deref().map_or(checks_chain, |file| file == "system") {
            return Ok((Self { checks_chain: true, checks_name: true, root_file: None }, Some("require")));
        }
        Ok((Self { checks_chain: root_file.is_some(), checks_name, root_file }, mode))
    }

    pub fn connector(&self) -> anyhow::Result<MakeRustlsConnect> {
        let provider = Arc::new(crate::secret::tls_provider());
        let builder = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let roots = match &self.root_file {
            None if self.checks_chain => {
                let system = root_store(rustls_native_certs::load_native_certs().certs)?;
                return Ok(MakeRustlsConnect::new(builder.with_root_certificates(system).with_no_client_auth()));
            }
            None => None,
            Some(file) => {
                let roots: Vec<_> = CertificateDer::pem_file_iter(file)
                    .and_then(Iterator::collect)
                    .with_context(|| format!("cannot read the sslrootcert {file}"))?;
                let stock = WebPkiServerVerifier::builder_with_provider(root_store(roots.clone())?, provider.clone());
                Some((roots, stock.build()?))
            }
        };
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(Verifier { roots, checks_name: self.checks_name, algorithms });
        Ok(MakeRustlsConnect::new(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth()))
    }

    /// The `sslmode` that gives another client the same certificate checks. None if the certificate is not checked.
    pub fn mode(&self) -> Option<&'static str> {
        self.checks_chain.then_some(if self.checks_name { "verify-full" } else { "verify-ca" })
    }
}

fn root_store(certificates: Vec<CertificateDer<'static>>) -> anyhow::Result<Arc<RootCertStore>> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    ensure!(!store.is_empty(), "found no certificate to trust. Set sslrootcert to a PEM file of your authority");
    Ok(Arc::new(store))
}

/// Says what to do about the certificates that libpq takes and rustls does not.
pub fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    let error = anyhow::Error::from(error);
    let advice = [
        ("UnsupportedCertVersion", "the server's certificate is X.509 v1. Issue it again with a subjectAltName"),
        (
            "CaUsedAsEndEntity",
            "the server's certificate is an authority's. If it is self-signed, give it as sslrootcert",
        ),
        ("HandshakeFailure", "the server needs a key of RSA, P-256, P-384 or Ed25519, and TLS 1.2 or later"),
    ];
    match advice.iter().find(|(sign, _)| format!("{error:#}").contains(sign)) {
        Some((_, advice)) => error.context(*advice),
        None => error,
    }
}
