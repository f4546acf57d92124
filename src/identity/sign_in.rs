use poem::http::StatusCode;
use poem_openapi::payload::Json;
use poem_openapi::{ApiResponse, Object, OpenApi};
use serde::Deserialize;

use super::second_factor::Attempt;
use super::{Credentials, Notice};
use crate::db::Query;
use crate::error::{Problem, Result};
use crate::secret;
use crate::web::Caller;
use crate::web::body::JsonBody;

pub struct SignInApi(pub Credentials);

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct SignUp {
    email: String,
    /// From 8 to 1,024 characters.
    password: String,
    /// The part of the email before the @, if left out.
    #[oai(nullable)]
    name: Option<String>,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct SignIn {
    email: String,
    password: String,
    /// For an account that has a second factor: its six digits, or a recovery code.
    #[oai(nullable)]
    code: Option<String>,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
pub struct NewSession {
    /// Send it as `Authorization: Bearer <token>`.
    pub token: String,
    pub expires_at: String,
}

#[derive(Object)]
struct SignUpMode {
    /// `open`, `waitlist` or `invite`. Unless it is `open`, only an email approved from the waitlist can sign up.
    mode: String,
}

#[derive(ApiResponse)]
enum SignedUp {
    /// The same answer for a new email and for one that has an account.
    #[oai(status = 201)]
    Created(Json<Notice>),
}

#[OpenApi]
impl SignInApi {
    /// Create an account
    #[oai(path = "/auth/sign-up", method = "post", operation_id = "signUp")]
    async fn sign_up(&self, caller: Caller, body: JsonBody<SignUp>) -> poem::Result<SignedUp> {
        let SignUp { email, password, name } = body.0;
        let hash = self.0.hasher.of(&caller).hash(password, "password").await?;
        let query = Query::new("select core.sign_up($1, $2, $3, $4)");
        self.0
            .throttled(&caller, query.with(email).with_optional(name).with(hash).with(caller.rate_limit_key()))
            .await?;
        let message = "If this email had no account, it has one now. Sign in to go on.".to_owned();
        Ok(SignedUp::Created(Json(Notice { message })))
    }

    /// See who may sign up
    #[oai(path = "/auth/sign-up/mode", method = "get", operation_id = "getSignUpMode")]
    async fn sign_up_mode(&self, caller: Caller) -> poem::Result<Json<SignUpMode>> {
        Ok(Json(SignUpMode { mode: self.0.write_one(&caller, Query::new("select core.sign_up_mode()")).await?.get(0) }))
    }

    /// Exchange an email and a password for a session token
    #[oai(path = "/auth/sign-in", method = "post", operation_id = "signIn")]
    async fn sign_in(&self, caller: Caller, body: JsonBody<SignIn>) -> poem::Result<Json<NewSession>> {
        let (user_id, hash) = self.check_password(&caller, body.0.email, body.0.password).await?;
        let attempt = Attempt::new();
        let query = Query::new("select to_json(core.finish_sign_in($1, $2, $3, $4, $5, $6)) #>> '{}'")
            .with(user_id)
            .with(hash)
            .with(caller.rate_limit_key())
            .with(secret::proof(&attempt.token))
            .with(&self.0.session_lifetime)
            .with(secret::proof(&attempt.challenge));
        Ok(Json(self.0.open_session(&caller, query, attempt, body.0.code).await?))
    }
}

impl SignInApi {
    /// The user, and the hash that the password matched.
    async fn check_password(&self, caller: &Caller, email: String, password: String) -> Result<(uuid::Uuid, String)> {
        let query = Query::new(
            "select retry_after, user_id, password_hash, checks_rival, rival_hash from core.begin_sign_in($1, $2)",
        );
        let account = self.0.throttled(caller, query.with(email).with(caller.rate_limit_key())).await?;
        if self.0.hasher.of(caller).verify(password.clone(), account.get(2)).await? {
            return Ok((account.get(1), account.get(2)));
        }
        // This runs with no such hash too, so that the time taken reveals none.
        if account.get(3) && self.0.hasher.of(caller).verify(password, account.get(4)).await? {
            self.0.write_one(caller, Query::new("select core.fail_unconfirmed()")).await?;
        }
        Err(Problem::new(StatusCode::UNAUTHORIZED, "invalid_credentials", "The email or the password is wrong."))
    }
}
