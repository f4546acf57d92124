//! A provider's signed token. Only the claims that are used are read, since providers disagree on the types of the
//! rest. The openidconnect crate's own reader fails on those, on an issuer with no scheme, and on ES512.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use openidconnect::JsonWebKey;
use openidconnect::core::{CoreJsonWebKey, CoreJwsSigningAlgorithm as Algorithm};
use p521::ecdsa::signature::Verifier;
use poem::http::StatusCode;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use crate::error::{Problem, Result};

const CLOCK_SKEW_SECONDS: f64 = 60.0;

pub struct Token<'a> {
    header: Header,
    signed: &'a str,
    payload: &'a str,
    signature: Vec<u8>,
}

#[derive(Deserialize)]
struct Header {
    alg: Algorithm,
    kid: Option<String>,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

#[derive(Deserialize)]
pub struct Claims {
    iss: String,
    aud: Value,
    azp: Option<String>,
    nonce: Option<String>,
    iat: f64,
    exp: f64,
    nbf: Option<f64>,
    #[serde(flatten)]
    pub person: Person,
}

/// Who someone is, as a token or the userinfo endpoint says it.
#[derive(Deserialize)]
pub struct Person {
    pub sub: String,
    pub email: Option<String>,
    pub name: Option<String>,
    email_verified: Option<Value>,
    /// Entra's word for it: the owner of the email's domain is verified.
    xms_edov: Option<Value>,
}

impl Person {
    /// None if the provider does not say. Some write the boolean as a string.
    pub fn is_email_verified(&self) -> Option<bool> {
        let flag = self.email_verified.as_ref().or(self.xms_edov.as_ref())?;
        Some(flag == true || flag.as_str().is_some_and(|text| text.eq_ignore_ascii_case("true") || text == "1"))
    }
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let parse = || {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, payload) = signed.split_once('.')?;
            Some(Self { header: decode(header)?, signed, payload, signature: BASE64.decode(signature).ok()? })
        };
        let token = parse().ok_or_else(|| refusal("is not a signed JWT"))?;
        let kind = token.header.typ.as_deref().unwrap_or("jwt").to_lowercase();
        match ["jwt", "at+jwt"].contains(&kind.trim_start_matches("application/")) && token.header.crit.is_none() {
            true => Ok(token),
            false => Err(refusal("is neither an ID token nor an access token")),
        }
    }

    pub fn is_signed_by(&self, key: &CoreJsonWebKey) -> bool {
        let is_named = self.header.kid.as_ref().is_none_or(|id| key.key_id().is_some_and(|own| **own == *id));
        is_named
            && match &self.header.alg {
                // The keys are public, so a symmetric signature would prove nothing.
                Algorithm::None | Algorithm::HmacSha256 | Algorithm::HmacSha384 | Algorithm::HmacSha512 => false,
                Algorithm::EcdsaP521Sha512 => self.verify_es512(key).is_some(),
                other => key.verify_signature(other, self.signed.as_bytes(), &self.signature).is_ok(),
            }
    }

    fn verify_es512(&self, key: &CoreJsonWebKey) -> Option<()> {
        let key = serde_json::to_value(key).ok().filter(|key| key["crv"] == "P-521" && key["use"] != "enc")?;
        let coordinate = |name: &str| BASE64.decode(key[name].as_str()?).ok();
        let point = [vec![4], coordinate("x")?, coordinate("y")?].concat();
        let signature = p521::ecdsa::Signature::from_slice(&self.signature).ok()?;
        p521::ecdsa::VerifyingKey::from_sec1_bytes(&point).ok()?.verify(self.signed.as_bytes(), &signature).ok()
    }

    /// It is to be trusted only after `is_signed_by`.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T> {
        decode(self.payload).ok_or_else(|| refusal("is not a JWT with iss, sub, aud, iat and exp"))
    }
}

impl Claims {
    /// Fails unless they are from this issuer, for one of these audiences, and valid now.
    pub fn check(&self, issuer: &str, audiences: &[String], nonce: Option<&str>) -> Result<()> {
        let now = jiff::Timestamp::now().as_duration().as_secs_f64();
        let named = self.aud.as_array().map_or(std::slice::from_ref(&self.aud), Vec::as_slice);
        // Google leaves the scheme out of some tokens.
        let fault = if self.iss != issuer && issuer.split_once("://").is_none_or(|(_, rest)| self.iss != rest) {
            "is from another issuer"
        } else if !audiences.iter().any(|audience| named.iter().any(|name| name == audience))
            || nonce.is_some() && self.azp.as_ref().is_some_and(|party| !audiences.contains(party))
        {
            "is for another audience"
        } else if nonce.is_some() && self.nonce.as_deref() != nonce {
            "is for another sign-in"
        } else if self.exp <= now - CLOCK_SKEW_SECONDS {
            "has expired"
        } else if self.iat.max(self.nbf.unwrap_or_default()) > now + CLOCK_SKEW_SECONDS {
            "is not valid yet"
        } else if self.person.sub.is_empty() {
            "names nobody"
        } else {
            return Ok(());
        };
        Err(refusal(fault))
    }
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&BASE64.decode(part).ok()?).ok()
}

pub fn refusal(fault: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "invalid_provider_token", format!("The provider's token {fault}."))
}
