use poem::http::StatusCode;
use poem_openapi::payload::Json;
use poem_openapi::{ApiResponse, Object, OpenApi};
use serde::Deserialize;

use super::{Credentials, Done, Notice};
use crate::db::Query;
use crate::error::{Problem, Result};
use crate::secret::proof;
use crate::web::body::JsonBody;
use crate::web::{Caller, SignedIn};

pub struct AccountApi(pub Credentials);

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct Address {
    email: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MailedToken {
    /// From the mailed link.
    pub token: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct PasswordReset {
    /// From the mailed link.
    token: String,
    password: String,
}

#[derive(Object, Deserialize)]
#[oai(rename_all = "camelCase")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct PasswordChange {
    current_password: String,
    new_password: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct Confirmation {
    password: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct WaitlistEntry {
    email: String,
    #[oai(nullable)]
    name: Option<String>,
}

#[derive(ApiResponse)]
enum Queued {
    /// The same answer for any email.
    #[oai(status = 202)]
    Accepted(Json<Notice>),
}

#[OpenApi]
impl AccountApi {
    /// Mail a new link that confirms an email
    #[oai(path = "/auth/resend-verification", method = "post", operation_id = "resendVerification")]
    async fn resend_verification(&self, caller: Caller, body: JsonBody<Address>) -> poem::Result<Queued> {
        Ok(self.mail_link(&caller, "verify", body.0).await?)
    }

    /// Ask for an account
    #[oai(path = "/waitlist", method = "post", operation_id = "joinWaitlist")]
    async fn join_waitlist(&self, caller: Caller, body: JsonBody<WaitlistEntry>) -> poem::Result<Queued> {
        let query = Query::new("select core.join_waitlist($1, $2, $3)").with(body.0.email).with_optional(body.0.name);
        self.0.throttled(&caller, query.with(caller.rate_limit_key())).await?;
        Ok(Queued::Accepted(Json(Notice { message: "This email is on the waitlist.".to_owned() })))
    }

    /// Confirm an email
    #[oai(path = "/auth/verify-email", method = "post", operation_id = "verifyEmail")]
    async fn verify_email(&self, caller: Caller, body: JsonBody<MailedToken>) -> poem::Result<Done> {
        self.0.write_one(&caller, Query::new("select core.verify_email($1)").with(proof(&body.0.token))).await?;
        Ok(Done::Done)
    }

    /// Mail a link that resets a password
    #[oai(path = "/auth/forgot-password", method = "post", operation_id = "forgotPassword")]
    async fn forgot_password(&self, caller: Caller, body: JsonBody<Address>) -> poem::Result<Queued> {
        Ok(self.mail_link(&caller, "reset", body.0).await?)
    }

    /// Choose a new password, and end every session and API key
    #[oai(path = "/auth/reset-password", method = "post", operation_id = "resetPassword")]
    async fn reset_password(&self, caller: Caller, body: JsonBody<PasswordReset>) -> poem::Result<Done> {
        let hash = self.0.hasher.hash(body.0.password, "password").await?;
        self.0
            .write_one(&caller, Query::new("select core.reset_password($1, $2)").with(proof(&body.0.token)).with(hash))
            .await?;
        Ok(Done::Done)
    }

    /// Change the password, and end every other session
    #[oai(path = "/auth/change-password", method = "post", operation_id = "changePassword")]
    async fn change_password(&self, signed_in: SignedIn, body: JsonBody<PasswordChange>) -> poem::Result<Done> {
        let SignedIn(caller) = signed_in;
        let verified = self.confirm(&caller, body.0.current_password, "currentPassword").await?;
        let hash = self.0.hasher.hash(body.0.new_password, "newPassword").await?;
        let query = Query::new("select core.change_password($1, $2, $3)")
            .with(verified)
            .with(caller.rate_limit_key())
            .with(hash);
        self.0.write_one(&caller, query).await?;
        Ok(Done::Done)
    }

    /// Delete the account, and leave every org
    #[oai(path = "/auth/delete-account", method = "post", operation_id = "deleteAccount")]
    async fn delete_account(&self, signed_in: SignedIn, body: JsonBody<Confirmation>) -> poem::Result<Done> {
        let SignedIn(caller) = signed_in;
        let verified = self.confirm(&caller, body.0.password, "password").await?;
        self.0
            .write_one(
                &caller,
                Query::new("select core.delete_account($1, $2)").with(verified).with(caller.rate_limit_key()),
            )
            .await?;
        Ok(Done::Done)
    }
}

impl AccountApi {
    async fn mail_link(&self, caller: &Caller, kind: &str, address: Address) -> Result<Queued> {
        let query = Query::new("select core.mail_link($1, $2, $3)")
            .with(kind)
            .with(address.email)
            .with(caller.rate_limit_key());
        self.0.throttled(caller, query).await?;
        Ok(Queued::Accepted(Json(Notice { message: "If that email needs a link, one is on its way.".to_owned() })))
    }

    /// The caller's stored hash, if the password matches it.
    async fn confirm(&self, caller: &Caller, password: String, field: &str) -> Result<String> {
        let query = Query::new("select retry_after, password_hash from core.begin_confirmation($1)")
            .with(caller.rate_limit_key());
        let account = self.0.throttled(caller, query).await?;
        match self.0.hasher.verify(password, account.get(1)).await? {
            true => Ok(account.get(1)),
            false => Err(Problem::new(StatusCode::FORBIDDEN, "wrong_password", "The password is wrong.").at(field)),
        }
    }
}
