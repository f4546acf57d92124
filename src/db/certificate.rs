//! Checks Postgres's certificate where rustls's own verifier cannot. libpq's settings need three things
//! that it lacks: checking nothing (`require`), checking no name (`verify-ca`), and, for a file in
//! `sslrootcert`, trusting a self-signed certificate or one that has only a common name.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc4519::CN;
use x509_cert::der::oid::db::rfc5280::{ID_CE_NAME_CONSTRAINTS, ID_CE_SUBJECT_ALT_NAME};
use x509_cert::der::{Decode, Encode};
use x509_cert::{TbsCertificate, Version};

#[derive(Debug)]
pub struct Verifier {
    /// The certificates in `sslrootcert`, and rustls's verifier for them. With None, any certificate is accepted.
    pub roots: Option<(Vec<CertificateDer<'static>>, Arc<WebPkiServerVerifier>)>,
    pub checks_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{Expired, NotValidForName, NotValidForNameContext, NotValidYet};
        let Some((roots, stock)) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        if !roots.contains(certificate) {
            match stock.verify_server_cert(certificate, chain, name, ocsp, now) {
                // rustls checks the name last, so a name error means that the chain is valid.
                Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
                outcome => return outcome,
            }
        } else if now.as_secs() < parse(certificate)?.validity.not_before.to_unix_duration().as_secs() {
            return Err(NotValidYet.into());
        } else if now.as_secs() > parse(certificate)?.validity.not_after.to_unix_duration().as_secs() {
            return Err(Expired.into());
        }

        // rustls applies an authority's name constraints to subjectAltNames alone.
        let is_unconstrained =
            |authority: &CertificateDer| parse(authority).is_ok_and(|fields| lacks(&fields, ID_CE_NAME_CONSTRAINTS));
        let is_named_by_common_name =
            || has_only_common_name(certificate, name) && chain.iter().chain(roots).all(is_unconstrained);
        if self.checks_name && !is_named_by_common_name() {
            verify_server_name(&certificate.try_into()?, name)?;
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
        // rustls cannot parse an X.509 v1 certificate, so its signature is checked against the raw public key.
        let first_version = parse(certificate).ok().filter(|fields| fields.version == Version::V1);
        match first_version.and_then(|fields| fields.subject_public_key_info.to_der().ok()) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms),
            None => verify_tls13_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(certificate: &[u8]) -> Result<TbsCertificate, CertificateError> {
    Ok(x509_cert::Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?.tbs_certificate)
}

fn has_only_common_name(certificate: &[u8], name: &ServerName<'_>) -> bool {
    parse(certificate).is_ok_and(|fields| {
        let common = fields.subject.0.iter().flat_map(|part| part.0.iter()).find(|field| field.oid == CN);
        lacks(&fields, ID_CE_SUBJECT_ALT_NAME)
            && common.is_some_and(|common| common.value.value().eq_ignore_ascii_case(name.to_str().as_bytes()))
    })
}

fn lacks(fields: &TbsCertificate, extension: ObjectIdentifier) -> bool {
    fields.extensions.iter().flatten().all(|present| present.extn_id != extension)
}
