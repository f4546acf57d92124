//! TLS to Postgres, with `sslmode` and `sslrootcert` as libpq reads them. The driver knows neither
//! the verifying modes nor the file, so both are taken out of the URL before it sees that.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::certificate::Verifier;

#[derive(Default)]
pub struct Tls {
    checks_chain: bool,
    checks_name: bool,
    root_file: Option<String>,
}

impl Tls {
    /// Gives what the URL asks for, and the URL that is left for the driver.
    pub fn take_from(url: &str) -> anyhow::Result<(Self, String)> {
        let mut tls = Self::default();
        // A password may contain a question mark, so the query string is looked for after the `@`.
        let host = url.find('@').unwrap_or(0);
        let Some(mark) = url[host..].find('?').filter(|_| url.contains("://")) else {
            return Ok((tls, url.to_owned()));
        };
        let (start, query) = url.split_at(host + mark + 1);
        let mut kept = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslrootcert", file)) => tls.root_file = Some(percent_decode_str(file).decode_utf8()?.into()),
                Some(("sslmode", mode @ ("verify-ca" | "verify-full"))) => {
                    (tls.checks_chain, tls.checks_name) = (true, mode == "verify-full");
                }
                Some(("sslmode", "disable" | "prefer" | "require")) => kept.push(pair),
                Some(("sslmode", _)) => bail!("sslmode is one of disable, prefer, require, verify-ca and verify-full"),
                _ => kept.push(pair),
            }
        }
        // Anyone can get a certificate from a public authority, so checking the chain without the name proves nothing.
        if tls.root_file.as_deref().map_or(tls.checks_chain, |file| file == "system") {
            (tls.checks_chain, tls.checks_name, tls.root_file) = (true, true, None);
        }
        if tls.checks_chain {
            kept.push("sslmode=require");
        }
        tls.checks_chain |= tls.root_file.is_some();
        Ok((tls, format!("{start}{}", kept.join("&"))))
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
