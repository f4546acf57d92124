use poem_openapi::payload::Json;
use poem_openapi::types::ParseFromJSON;
use poem_openapi::{Object, OpenApi};
use uuid::Uuid;

use crate::db::{Pool, Query};
use crate::error::Problem;
use crate::web::SignedIn;

pub struct MeApi {
    pub api: Pool,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct Me {
    id: Uuid,
    email: String,
    name: String,
    email_verified: bool,
    is_super_admin: bool,
    has_second_factor: bool,
    /// False for an account that a provider made, until it resets one.
    has_password: bool,
    may_create_org: bool,
    memberships: Vec<Membership>,
    /// The orgs that the caller belongs to and cannot reach now.
    blocked_memberships: Vec<BlockedMembership>,
    /// What the caller may do in their only org, or in the one that Rowfence-Org names.
    permissions: Vec<String>,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct Membership {
    org_id: Uuid,
    org_slug: String,
    org_name: String,
    member_id: Uuid,
    /// `staff`, or a party audience such as `customer`.
    audience: String,
    #[oai(nullable)]
    party_id: Option<Uuid>,
    #[oai(nullable)]
    party_name: Option<String>,
    attributes: serde_json::Value,
    /// Whether they are staff who hold `members.manage`. Other permissions open single tabs of the admin portal.
    is_org_admin: bool,
    /// Whether they manage one of its teams.
    has_manager_role: bool,
    /// Whether they may enter the org's own portal, as each active member may.
    is_participant: bool,
    requires_second_factor: bool,
    roles: Vec<String>,
    permissions: Vec<String>,
}

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct BlockedMembership {
    org_id: Uuid,
    org_slug: String,
    org_name: String,
    /// `org_suspended`, `org_closed`, `member_suspended` or `second_factor_required`.
    code: String,
    /// The cause and the remedy, for people.
    detail: String,
    /// Whether it is closed, and the caller is an owner.
    may_restore: bool,
}

#[OpenApi]
impl MeApi {
    /// The caller, their memberships and their permissions
    #[oai(path = "/me", method = "get", operation_id = "getMe")]
    async fn me(&self, caller: SignedIn) -> poem::Result<Json<Me>> {
        let identity = caller.0.signed_in("rowfence_user")?;
        let row = self.api.read_one(&identity, Query::new("select core.me()")).await.map_err(Problem::from)?;
        Ok(Json(Me::parse_from_json(row.get(0)).map_err(|error| Problem::internal(error.message()))?))
    }
}
