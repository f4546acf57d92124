use poem_openapi::param::Path;
use poem_openapi::payload::Json;
use poem_openapi::{ApiResponse, Object, OpenApi};
use serde::Deserialize;
use uuid::Uuid;

use super::{Credentials, Done, Notice};
use crate::db::Query;
use crate::error::{Problem, Result};
use crate::secret::proof;
use crate::web::body::JsonBody;
use crate::web::{Caller, MaybeSignedIn, SignedIn};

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
pub(super) struct Confirmation {
    pub password: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct EmailConfirmation {
    /// From the mailed link.
    token: String,
    /// A new password, if the preview says that the old one ends. Without it a reset link is mailed.
    #[oai(nullable)]
    password: Option<String>,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct ConfirmationPreview {
    /// True if more than one person may have claimed this address. Confirming then ends the account's password,
    /// sessions and keys.
    ends_password: bool,
    /// The address that the link confirms.
    email: String,
}

#[derive(Object)]
struct ResetPreview {
    /// The account whose password the link resets.
    email: String,
}

#[derive(Object, Deserialize)]
#[oai(rename_all = "camelCase")]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct EmailChange {
    password: String,
    new_email: String,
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
    async fn verify_email(&self, caller: MaybeSignedIn, body: JsonBody<EmailConfirmation>) -> poem::Result<Done> {
        let MaybeSignedIn(caller) = caller;
        let hash = self.0.hasher.of(&caller).hash_if_given(body.0.password).await?;
        let query = Query::new("select core.verify_email($1, $2)").with(proof(&body.0.token)).with_optional(hash);
        self.0.write_one(&caller, query).await?;
        Ok(Done::Done)
    }

    /// See what confirming an email will do, without using the link up
    #[oai(path = "/auth/verify-email/preview", method = "post", operation_id = "previewVerification")]
    async fn preview(
        &self,
        caller: MaybeSignedIn,
        body: JsonBody<MailedToken>,
    ) -> poem::Result<Json<ConfirmationPreview>> {
        let MaybeSignedIn(caller) = caller;
        let query = Query::new("select core.link_ends_password($1), core.email_of_link($1, 'verify', 'new_email')");
        let link = self.0.write_one(&caller, query.with(proof(&body.0.token))).await?;
        Ok(Json(ConfirmationPreview { ends_password: link.get(0), email: link.get(1) }))
    }

    /// Change the email, once the new address has confirmed
    #[oai(path = "/auth/change-email", method = "post", operation_id = "changeEmail")]
    async fn change_email(&self, signed_in: SignedIn, body: JsonBody<EmailChange>) -> poem::Result<Queued> {
        let SignedIn(caller) = signed_in;
        let confirmed = self.0.confirm(&caller, body.0.password, "password").await?;
        let query = confirmed.query("select core.change_email($1, $2, $3)").with(body.0.new_email);
        self.0.write_one(&caller, query).await?;
        Ok(Queued::Accepted(Json(Notice { message: "A mail is on its way to the new address.".to_owned() })))
    }

    /// Mail a link that resets a password
    #[oai(path = "/auth/forgot-password", method = "post", operation_id = "forgotPassword")]
    async fn forgot_password(&self, caller: Caller, body: JsonBody<Address>) -> poem::Result<Queued> {
        Ok(self.mail_link(&caller, "reset", body.0).await?)
    }

    /// See whose password a link resets, without using it up
    #[oai(path = "/auth/reset-password/preview", method = "post", operation_id = "previewReset")]
    async fn preview_reset(&self, caller: Caller, body: JsonBody<MailedToken>) -> poem::Result<Json<ResetPreview>> {
        let query = Query::new("select core.email_of_link($1, 'reset')").with(proof(&body.0.token));
        Ok(Json(ResetPreview { email: self.0.write_one(&caller, query).await?.get(0) }))
    }

    /// Choose a new password, and end every session and API key
    #[oai(path = "/auth/reset-password", method = "post", operation_id = "resetPassword")]
    async fn reset_password(&self, caller: Caller, body: JsonBody<PasswordReset>) -> poem::Result<Done> {
        let hash = self.0.hasher.of(&caller).hash(body.0.password, "password").await?;
        self.0
            .write_one(&caller, Query::new("select core.reset_password($1, $2)").with(proof(&body.0.token)).with(hash))
            .await?;
        Ok(Done::Done)
    }

    /// Change the password, and end every other session
    #[oai(path = "/auth/change-password", method = "post", operation_id = "changePassword")]
    async fn change_password(&self, signed_in: SignedIn, body: JsonBody<PasswordChange>) -> poem::Result<Done> {
        let SignedIn(caller) = signed_in;
        let confirmed = self.0.confirm(&caller, body.0.current_password, "currentPassword").await?;
        let hash = self.0.hasher.of(&caller).hash(body.0.new_password, "newPassword").await?;
        self.0.write_one(&caller, confirmed.query("select core.change_password($1, $2, $3)").with(hash)).await?;
        Ok(Done::Done)
    }

    /// Delete the account, and leave every org
    #[oai(path = "/auth/delete-account", method = "post", operation_id = "deleteAccount")]
    async fn delete_account(&self, signed_in: SignedIn, body: JsonBody<Confirmation>) -> poem::Result<Done> {
        let SignedIn(caller) = signed_in;
        let confirmed = self.0.confirm(&caller, body.0.password, "password").await?;
        self.0.write_one(&caller, confirmed.query("select core.delete_account($1, $2)")).await?;
        Ok(Done::Done)
    }

    /// Close an org that you own
    ///
    /// Access ends at once. It can be restored for 30 days, and is then erased.
    #[oai(path = "/orgs/:id", method = "delete", operation_id = "closeOrg")]
    async fn close_org(
        &self,
        signed_in: SignedIn,
        id: Path<String>,
        body: JsonBody<Confirmation>,
    ) -> poem::Result<Done> {
        let SignedIn(caller) = signed_in;
        let confirmed = self.0.confirm(&caller, body.0.password, "password").await?;
        let org: Uuid = id.0.parse().map_err(|_| Problem::unseen())?;
        self.0.write_one(&caller, confirmed.query("select core.close_org($3, $1, $2)").with(org)).await?;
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
}
