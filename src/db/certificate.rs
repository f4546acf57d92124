//! Judges Postgres's certificate. Beyond what rustls does, it takes three kinds that libpq takes and that
//! are common on databases: a self-signed one, one with only a common name, and an unchecked X.509 v1.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc4519::CN;
use x509_cert::der::oid::db::rfc5280::{ID_CE_NAME_CONSTRAINTS, ID_CE_SUBJECT_ALT_NAME};
use x509_cert::der::{Decode, Encode};
use x509_cert::{Certificate, TbsCertificate, Version};

#[derive(Debug)]
pub struct Trust {
    roots: RootCertStore,
    /// Those of `sslrootcert`. It is empty where the system's authorities are trusted.
    chosen: Vec<CertificateDer<'static>>,
}

impl Trust {
    pub fn chosen(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.clone());
        Self { roots, chosen: certificates }
    }

    pub fn public() -> Self {
        Self { chosen: Vec::new(), ..Self::chosen(rustls_native_certs::load_native_certs().certs) }
    }

    pub fn is_empty(&self) -> bool {
        self.roots.is_empty()
    }
}

#[derive(Debug)]
pub struct Verifier {
    /// None if any certificate will do.
    pub trust: Option<Trust>,
    pub checks_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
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
        let Some(Trust { roots, chosen }) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let parsed = || ParsedCertificate::try_from(certificate);
        if chosen.contains(certificate) {
            let validity = contents(certificate).ok_or(CertificateError::BadEncoding)?.validity;
            let [start, end] = [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
            if !(start..=end).contains(&now.as_secs()) {
                return Err(if now.as_secs() < start {
                    CertificateError::NotValidYet
                } else {
                    CertificateError::Expired
                }
                .into());
            }
        } else {
            verify_server_cert_signed_by_trust_anchor(&parsed()?, roots, chain, now, self.algorithms.all)?;
        }
        // An authority's limits on names are applied to subjectAltNames alone.
        let has_no_limits =
            || !chosen.is_empty() && chain.iter().chain(chosen).all(|authority| is_unconstrained(authority));
        let is_named_the_old_way = || has_no_limits() && has_only_the_common_name(certificate, name);
        if self.checks_name && !is_named_the_old_way() {
            verify_server_name(&parsed()?, name)?;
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
        let first_version = contents(certificate).filter(|contents| contents.version == Version::V1);
        match first_version.and_then(|contents| contents.subject_public_key_info.to_der().ok()) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms),
            None => verify_tls13_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn contents(certificate: &[u8]) -> Option<TbsCertificate> {
    Some(Certificate::from_der(certificate).ok()?.tbs_certificate)
}

fn lacks(contents: &TbsCertificate, extension: ObjectIdentifier) -> bool {
    contents.extensions.iter().flatten().all(|present| present.extn_id != extension)
}

fn is_unconstrained(authority: &[u8]) -> bool {
    contents(authority).is_some_and(|contents| lacks(&contents, ID_CE_NAME_CONSTRAINTS))
}

fn has_only_the_common_name(certificate: &[u8], name: &ServerName<'_>) -> bool {
    contents(certificate).is_some_and(|contents| {
        let common = contents.subject.0.iter().flat_map(|part| part.0.iter()).find(|field| field.oid == CN);
        lacks(&contents, ID_CE_SUBJECT_ALT_NAME)
            && common.is_some_and(|common| common.value.value().eq_ignore_ascii_case(name.to_str().as_bytes()))
    })
}
