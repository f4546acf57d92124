//! TLS to Postgres, with `sslmode` and `sslrootcert` as libpq reads them. The driver knows neither
//! the verifying modes nor the file, so both are taken out of the URL before it sees that.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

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
            roots: self.checks_chain.then(|| self.roots()).transpose()?,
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

    fn roots(&self) -> anyhow::Result<RootCertStore> {
        let certificates = match &self.root_file {
            Some(file) => CertificateDer::pem_file_iter(file)
                .and_then(Iterator::collect)
                .with_context(|| format!("cannot read the sslrootcert {file}"))?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        ensure!(!roots.is_empty(), "found no certificate to trust. Set sslrootcert to a PEM file of your authority");
        Ok(roots)
    }
}

#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&certificate, roots, chain, now, self.algorithms.all)?;
            if self.checks_name {
                verify_server_name(&certificate, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
