use poem_openapi::payload::Json;
use poem_openapi::types::ParseFromJSON;
use poem_openapi::{Object, OpenApi};
use serde::Deserialize;
use uuid::Uuid;

use super::Credentials;
use super::account::MailedToken;
use crate::db::Query;
use crate::error::Problem;
use crate::secret::{self, proof};
use crate::web::body::JsonBody;
use crate::web::{Caller, MaybeSignedIn};

pub struct InviteApi(pub Credentials);

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct InvitePreview {
    org_name: String,
    org_slug: String,
    email: String,
    audience: String,
    expires_at: String,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct Acceptance {
    /// From the mailed link.
    token: String,
    /// For someone who has no account yet.
    #[oai(nullable)]
    password: Option<String>,
    #[oai(nullable)]
    name: Option<String>,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct Accepted {
    org_id: Uuid,
    member_id: Uuid,
    /// A session, if an account was made.
    #[oai(nullable)]
    token: Option<String>,
}

#[OpenApi]
impl InviteApi {
    /// See what an invite is for, without using it up
    #[oai(path = "/invites/preview", method = "post", operation_id = "previewInvite")]
    async fn preview(&self, caller: Caller, body: JsonBody<MailedToken>) -> poem::Result<Json<InvitePreview>> {
        let row =
            self.0.write_one(&caller, Query::new("select core.preview_invite($1)").with(proof(&body.0.token))).await?;
        Ok(Json(InvitePreview::parse_from_json(row.get(0)).map_err(|error| Problem::internal(error.message()))?))
    }

    /// Accept an invite
    ///
    /// Send a session of the invited email. If that email has no confirmed account, send a password instead.
    #[oai(path = "/invites/accept", method = "post", operation_id = "acceptInvite")]
    async fn accept(&self, caller: MaybeSignedIn, body: JsonBody<Acceptance>) -> poem::Result<Json<Accepted>> {
        let (MaybeSignedIn(caller), Acceptance { token, password, name }) = (caller, body.0);
        let hash = self.0.hasher.of(&caller).hash_if_given(password).await?;
        let session = secret::session_token();
        let query = Query::new("select org_id, member_id, is_new_account from core.accept_invite($1, $2, $3, $4, $5)")
            .with(proof(&token))
            .with_optional(name)
            .with_optional(hash)
            .with(proof(&session))
            .with(&self.0.session_lifetime);
        let row = self.0.write_one(&caller, query).await?;
        Ok(Json(Accepted {
            org_id: row.get(0),
            member_id: row.get(1),
            token: row.get::<_, bool>(2).then_some(session),
        }))
    }
}
