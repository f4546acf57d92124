//! The second factor: time-based codes (RFC 6238) and recovery codes.

use poem::http::StatusCode;
use poem_openapi::payload::Json;
use poem_openapi::{Object, OpenApi};
use serde::Deserialize;
use tokio_postgres::Row;
use totp_rs::Builder;

use super::account::Confirmation;
use super::sign_in::NewSession;
use super::{Credentials, Done};
use crate::db::{Query, array_literal};
use crate::error::{Problem, Result};
use crate::secret::{self, proof};
use crate::web::body::JsonBody;
use crate::web::{Caller, SignedIn};

/// Carries a sign-in's challenge, in the 401 that asks for a code.
pub const CHALLENGE_HEADER: &str = "rowfence-challenge";
const RECOVERY_CODES: usize = 10;
const DIGITS: usize = 6;

/// The secrets of one sign-in. The database keeps the token's proof if it opens a session, and else the challenge's.
pub(super) struct Attempt {
    pub token: String,
    pub challenge: String,
}

impl Attempt {
    pub fn new() -> Self {
        Self { token: secret::session_token(), challenge: secret::random() }
    }
}

impl Credentials {
    /// Runs a query that gives a new session's expiry, or null if the user must give a code first.
    pub(super) async fn open_session(
        &self,
        caller: &Caller,
        query: Query,
        Attempt { token, challenge }: Attempt,
        code: Option<String>,
    ) -> Result<NewSession> {
        match (self.write_one(caller, query).await?.get(0), code.filter(|code| !code.trim().is_empty())) {
            (Some(expires_at), _) => Ok(NewSession { token, expires_at }),
            (None, Some(code)) => self.answer_challenge(caller, &challenge, &code).await,
            (None, None) => {
                let detail = "This account has a second factor. Send its code, or a recovery code, as code.";
                let problem = Problem::new(StatusCode::UNAUTHORIZED, "second_factor_required", detail).at("code");
                Err(Problem { header: Some((CHALLENGE_HEADER, challenge)), ..problem })
            }
        }
    }

    async fn answer_challenge(&self, caller: &Caller, challenge: &str, code: &str) -> Result<NewSession> {
        let begin = Query::new("select retry_after, user_id, secret from core.begin_challenge($1)");
        let factor = self.throttled(caller, begin.with(proof(challenge))).await?;
        let token = secret::session_token();
        let finish = Query::new("select to_json(core.finish_challenge($1, $2, $3, $4, $5)) #>> '{}'")
            .with(proof(challenge))
            .with_optional(self.step_of(&factor, code)?)
            .with(recovery_proof(code))
            .with(proof(&token))
            .with(&self.session_lifetime);
        Ok(NewSession { token, expires_at: self.write_one(caller, finish).await?.get(0) })
    }

    /// The time step that this is the code of, within one step of now. A recovery code needs no key.
    fn step_of(&self, factor: &Row, code: &str) -> Result<Option<u64>> {
        let code = without_separators(code);
        let Some(stored) = factor.get::<_, Option<&[u8]>>("secret").filter(|_| code.len() == DIGITS) else {
            return Ok(None);
        };
        let secret = self.secret_key.decrypt(factor.get("user_id"), stored)?;
        Ok(Builder::new().with_secret(secret).build_noncompliant().check_current(&code))
    }
}

/// Apps show a code in groups, and people copy it so.
fn without_separators(code: &str) -> String {
    code.replace(|letter: char| letter.is_whitespace() || letter == '-', "").to_lowercase()
}

fn recovery_proof(code: &str) -> String {
    proof(&without_separators(code))
}

/// 80 bits, which is too many to guess from a stolen hash.
fn new_recovery_code() -> String {
    secret::random_bytes::<10>().chunks(2).map(hex::encode).collect::<Vec<_>>().join("-")
}

pub struct SecondFactorApi {
    credentials: Credentials,
    /// What an authenticator app calls this service.
    issuer: String,
}

impl SecondFactorApi {
    pub fn new(credentials: Credentials, public_url: &str) -> Self {
        let domain = url::Url::parse(public_url).ok().and_then(|url| url.domain().map(str::to_owned));
        Self { credentials, issuer: domain.unwrap_or_else(|| "Rowfence".to_owned()) }
    }
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct Enrolment {
    /// In base 32, for typing into an authenticator app.
    secret: String,
    /// The same, for a QR code.
    otpauth_url: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct FirstCode {
    /// The six digits that the app shows.
    code: String,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct RecoveryCodes {
    /// Each stands in for a code once. They are not shown again.
    recovery_codes: Vec<String>,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct ChallengeAnswer {
    /// The Rowfence-Challenge header of the 401 that asked for a code.
    challenge: String,
    /// Six digits, or a recovery code.
    code: String,
}

#[OpenApi]
impl SecondFactorApi {
    /// Start to set up a second factor
    ///
    /// Nothing changes until a code of it is confirmed. It then replaces any earlier one.
    #[oai(path = "/auth/totp", method = "post", operation_id = "startSecondFactor")]
    async fn start(&self, signed_in: SignedIn, body: JsonBody<Confirmation>) -> poem::Result<Json<Enrolment>> {
        let (SignedIn(caller), secret) = (signed_in, secret::random_bytes::<20>().to_vec());
        let confirmed = self.credentials.confirm(&caller, body.0.password, "password").await?;
        let stored = self.credentials.secret_key.encrypt(confirmed.user_id, &secret)?;
        let query = confirmed.query("select core.start_enrolment($1, $2, $3)").with_bytes(stored);
        let email: String = self.credentials.write_one(&caller, query).await?.get(0);
        let totp = Builder::new().with_secret(secret).with_account_name(email).with_issuer(Some(&*self.issuer));
        let totp = totp.build().map_err(Problem::internal)?;
        let otpauth_url = totp.to_url().map_err(Problem::internal)?;
        Ok(Json(Enrolment { secret: totp.secret().to_base32(), otpauth_url }))
    }

    /// Turn the second factor on
    #[oai(path = "/auth/totp/confirm", method = "post", operation_id = "confirmSecondFactor")]
    async fn confirm(&self, signed_in: SignedIn, body: JsonBody<FirstCode>) -> poem::Result<Json<RecoveryCodes>> {
        let SignedIn(caller) = signed_in;
        let begin = Query::new("select retry_after, user_id, secret from core.begin_enrolment_check()");
        let factor = self.credentials.throttled(&caller, begin).await?;
        let recovery_codes: Vec<_> = std::iter::repeat_with(new_recovery_code).take(RECOVERY_CODES).collect();
        let finish = Query::new("select core.finish_enrolment($1, $2, $3)")
            .with_bytes(factor.get("secret"))
            .with_optional(self.credentials.step_of(&factor, &body.0.code)?)
            .with(array_literal(recovery_codes.iter().map(|code| recovery_proof(code))));
        self.credentials.write_one(&caller, finish).await?;
        Ok(Json(RecoveryCodes { recovery_codes }))
    }

    /// Turn the second factor off
    #[oai(path = "/auth/totp/disable", method = "post", operation_id = "disableSecondFactor")]
    async fn disable(&self, signed_in: SignedIn, body: JsonBody<Confirmation>) -> poem::Result<Done> {
        let SignedIn(caller) = signed_in;
        let confirmed = self.credentials.confirm(&caller, body.0.password, "password").await?;
        self.credentials.write_one(&caller, confirmed.query("select core.remove_second_factor($1, $2)")).await?;
        Ok(Done::Done)
    }

    /// Finish a sign-in that asked for a code
    ///
    /// For a front end that asks in a second step, and keeps no password meanwhile.
    #[oai(path = "/auth/totp/verify", method = "post", operation_id = "verifySecondFactor")]
    async fn verify(&self, caller: Caller, body: JsonBody<ChallengeAnswer>) -> poem::Result<Json<NewSession>> {
        Ok(Json(self.credentials.answer_challenge(&caller, &body.0.challenge, &body.0.code).await?))
    }
}
