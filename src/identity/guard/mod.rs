//! Route guards, for our portals and for an adopter's own front end. A table of paths says what each
//! needs, and `core.enter` says whether the caller has it.

mod rules;

use poem::Request;
use poem::http::StatusCode;
use poem_openapi::param::{Header, Query as Parameter};
use poem_openapi::{ApiResponse, OpenApi};
use uuid::Uuid;

use crate::db::AUTH_ROLE;
use crate::db::{Pool, Query};
use crate::error::{Problem, Result};
use crate::web::{Caller, MaybeSignedIn};
pub use rules::{Rules, segments};

#[derive(Clone)]
pub struct Guard {
    pub api: Pool,
    pub auth: Pool,
}

/// Who was let in. A public path names nobody.
#[derive(Default)]
pub struct Admitted {
    user: Option<Uuid>,
    pub org: Option<Uuid>,
    member: Option<Uuid>,
}

impl Guard {
    /// Fails with 401 or 403 unless the caller may enter `target`, which is a path as a client sent it.
    pub async fn admit(&self, rules: &Rules, caller: &Caller, target: &str) -> Result<Admitted> {
        let segments = segments(target)?;
        let mut admitted = Admitted::default();
        for need in rules.needs(&segments) {
            let caller = match need.portal {
                "public" => continue,
                "permission" | "org" | "org-admin" => need.org.map_or(caller.clone(), |org| caller.in_org(org)),
                _ => caller.in_org(""),
            };
            let query = Query::new("select * from core.enter($1, string_to_array($2, ' '))")
                .with(need.portal)
                .with(need.permissions.join(" "));
            match self.api.read_one(&caller.signed_in("rowfence_user")?, query).await.map_err(Problem::from) {
                Ok(row) => admitted = Admitted { user: row.get(0), org: row.get(1), member: row.get(2) },
                Err(problem) => {
                    if problem.status == StatusCode::FORBIDDEN {
                        let entry = Query::new("select core.log_refusal('access_denied', 'route', null, $1)")
                            .with(format!("/{}", segments.join("/")));
                        self.auth.write_one(&caller.identity(AUTH_ROLE), entry).await?;
                    }
                    return Err(problem);
                }
            }
        }
        Ok(admitted)
    }
}

pub struct GuardApi {
    pub guard: Guard,
    pub rules: Rules,
}

#[derive(ApiResponse)]
enum Decision {
    /// The caller may enter. The headers say who they are, unless the path is public.
    #[oai(status = 200)]
    Allowed(
        #[oai(header = "X-Rowfence-User")] Option<Uuid>,
        #[oai(header = "X-Rowfence-Org")] Option<Uuid>,
        #[oai(header = "X-Rowfence-Member")] Option<Uuid>,
    ),
}

#[OpenApi]
impl GuardApi {
    /// Forward auth: whether the caller may enter a path of your own front end
    ///
    /// The token is a bearer token or the session cookie. Name the path in one of these three ways.
    #[oai(path = "/guard", method = "get", operation_id = "guard")]
    async fn guard(
        &self,
        request: &Request,
        caller: MaybeSignedIn,
        path: Parameter<Option<String>>,
        #[oai(name = "X-Original-URI")] _from_nginx: Header<Option<String>>,
        #[oai(name = "X-Forwarded-Uri")] _from_traefik: Header<Option<String>>,
    ) -> poem::Result<Decision> {
        // A proxy sets one of these and forwards the client's values for the others, so every path given must
        // be allowed.
        let headers = ["x-forwarded-uri", "x-original-uri"].iter().flat_map(|name| request.headers().get_all(*name));
        let targets: Vec<_> = path
            .0
            .into_iter()
            .chain(headers.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned()))
            .collect();
        if !(1..=4).contains(&targets.len()) {
            return Err(Problem::invalid(
                "required",
                "path",
                "must be given once, or as X-Original-URI or X-Forwarded-Uri",
            )
            .into());
        }
        let mut all = Vec::new();
        for target in &targets {
            all.push(self.guard.admit(&self.rules, &caller.0, target).await?);
        }
        let first = all.swap_remove(0);
        let (org, member) =
            if all.iter().all(|other| other.org == first.org) { (first.org, first.member) } else { (None, None) };
        Ok(Decision::Allowed(first.user, org, member))
    }
}
