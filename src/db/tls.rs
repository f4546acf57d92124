//! TLS to Postgres, with `sslmode` and `sslrootcert` as libpq reads them. The driver knows neither
//! the verifying modes nor the file, so both are taken out of the URL before it sees that.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::certificate::{Trust, Verifier};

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
        // A password may hold a question mark.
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
        // Anyone can get some name signed by a public authority.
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
        let provider = crate::secret::tls_provider();
        let verifier = Verifier {
            trust: self.checks_chain.then(|| self.trust()).transpose()?,
            checks_name: self.checks_name,
            algorithms: provider.signature_verification_algorithms,
        };
        let config = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        Ok(MakeRustlsConnect::new(config))
    }

    /// The mode that holds another client to as much.
    pub fn mode(&self) -> Option<&'static str> {
        self.checks_chain.then_some(if self.checks_name { "verify-full" } else { "verify-ca" })
    }

    fn trust(&self) -> anyhow::Result<Trust> {
        let trust = match &self.root_file {
            Some(file) => Trust::chosen(
                CertificateDer::pem_file_iter(file)
                    .and_then(Iterator::collect)
                    .with_context(|| format!("cannot read the sslrootcert {file}"))?,
            ),
            None => Trust::public(),
        };
        ensure!(!trust.is_empty(), "found no certificate to trust. Set sslrootcert to a PEM file of your authority");
        Ok(trust)
    }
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
