//! An org's limits. SQL counts all but its requests, which each server counts for itself.

use poem_openapi::param::Path;
use poem_openapi::payload::Json;
use poem_openapi::{Object, OpenApi};

use crate::db::{Access, Pool, Query};
use crate::error::Problem;
use crate::web::SignedIn;

pub struct LimitsApi(pub Pool);

#[derive(Object)]
#[oai(rename_all = "camelCase")]
struct OrgLimit {
    name: String,
    description: String,
    /// Null for no limit.
    #[oai(nullable)]
    limit: Option<i64>,
    /// This org's own use. Null where it is not counted.
    #[oai(nullable)]
    used: Option<i64>,
    /// `standard`, `unconfirmed` while its first owner has not confirmed their email, or `org` if it is set for this org.
    source: String,
    /// Whether the use of its owner's other orgs counts too.
    is_shared: bool,
}

#[OpenApi]
impl LimitsApi {
    /// An org's limits, and its use of each
    ///
    /// It is for staff who hold `members.manage`. The org is named by its id or its slug.
    #[oai(path = "/orgs/:org/limits", method = "get", operation_id = "getOrgLimits")]
    async fn limits(&self, signed_in: SignedIn, org: Path<String>) -> poem::Result<Json<Vec<OrgLimit>>> {
        let identity = signed_in.0.in_org(&org.replace('\0', "?")).signed_in("rowfence_staff")?;
        let query = Query::new("select *, fence.org_id() is not null from core.own_limits()");
        let rows = self.0.transact(&identity, Access::Read, &[query]).await.map_err(Problem::from)?;
        let requests = self.0.recent_requests(&identity).await.map_err(Problem::from)?;
        let limits = rows.iter().map(|row| OrgLimit {
            name: row.get(0),
            description: row.get(1),
            limit: row.get(2),
            used: match (row.get(0), row.get(6)) {
                // A super admin who is no member has a count of their own.
                ("requests_per_second", true) => requests.map(u64::cast_signed),
                _ => row.get(3),
            },
            source: row.get(4),
            is_shared: row.get(5),
        });
        Ok(Json(limits.collect()))
    }
}
