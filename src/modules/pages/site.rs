//! One request to an org's site: its page, its forms and its data sources.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use poem::Request;
use rowfence::db::{AUTH_ROLE, Access, Failure, GUEST_ROLE, Query, Tenant};
use rowfence::web::cookies;
use rowfence::{Caller, Context, Problem, Result};
use serde::Deserialize;
use serde_json::Value;
use tokio_postgres::types::Json;

use super::content::{Shown, SitePage};
use super::fetch::Fetcher;

pub const VISITOR_COOKIE: &str = "rowfence_visitor";
const MAX_ROWS: usize = 200;

pub struct Site {
    pub context: Context,
    fetcher: Fetcher,
}

/// One request to one org's site.
pub struct SiteRequest<'a> {
    pub site: &'a Site,
    pub caller: Caller,
    /// The visitor's id, which decides a guest's A/B variant.
    pub visitor: String,
}

#[derive(Deserialize)]
struct Source {
    resource: Option<String>,
    url: Option<String>,
    rows_path: Option<String>,
    headers: BTreeMap<String, String>,
    /// Whose share a fetch uses.
    tenant: Tenant,
}

impl Site {
    pub fn new(context: Context) -> Self {
        Self { fetcher: Fetcher::new(context.settings().fetch_allow.clone()), context }
    }

    pub fn request(&self, caller: &Caller, request: &Request, org: &str, visitor: Option<&str>) -> SiteRequest<'_> {
        let guessed = || {
            rowfence::secret::digest(
                format!("{} {:?}", caller.rate_limit_key(), request.header("user-agent")).as_bytes(),
            )
        };
        let visitor =
            visitor.map(str::to_owned).or_else(|| cookies::get(request, VISITOR_COOKIE)).unwrap_or_else(guessed);
        SiteRequest { site: self, caller: caller.in_org(&org.replace('\0', " ")), visitor: visitor.replace('\0', " ") }
    }
}

impl SiteRequest<'_> {
    /// Counts one request against the guests' rate limit.
    async fn admit(&self) -> Result<()> {
        let query = Query::new("select pages.admit_guest($1, $2)")
            .with(self.caller.rate_limit_key())
            .with(self.site.context.settings().guest_limit);
        match self
            .site
            .context
            .auth_pool()
            .write_one(&self.caller.identity(AUTH_ROLE), query)
            .await
            .map_err(explain)?
            .get::<_, i32>(0)
        {
            0 => Ok(()),
            seconds => Err(Problem::throttled(seconds.unsigned_abs())),
        }
    }

    /// `is_view` is false for a page that is shown again after its form, whose request is counted already.
    pub async fn page(&self, slug: Option<&str>, is_view: bool) -> Result<(SitePage, bool)> {
        let show = async |admits_guest: bool| {
            let query = Query::new("select * from pages.show($1, $2, $3, $4)")
                .with_optional(slug.map(|slug| slug.replace('\0', " ")));
            let row = self
                .site
                .context
                .api_pool()
                .write_one(
                    &self.caller.identity(GUEST_ROLE),
                    query.with(&self.visitor).with(admits_guest).with(is_view),
                )
                .await;
            row.map(|row| (row.get::<_, bool>(0), row.get::<_, Option<Json<Shown>>>(1))).map_err(explain)
        };
        // A signed-in viewer costs one round trip. A guest is first counted against the rate limit.
        let mut shown = if self.caller.has_token() || !is_view { show(!is_view).await? } else { (false, None) };
        if !shown.0 && is_view {
            self.admit().await?;
            shown = show(true).await?;
        }
        match shown {
            (is_signed_in, Some(Json(page))) => Ok((self.finish(page, true).await, is_signed_in)),
            (is_signed_in, None) => {
                if is_signed_in {
                    let entry = Query::new("select core.log_refusal('access_denied', 'page', $1, 'site')")
                        .with_optional(slug.map(|slug| slug.replace('\0', " ")));
                    self.site.context.auth_pool().write_one(&self.caller.identity(AUTH_ROLE), entry).await?;
                }
                Err(Problem::unseen())
            }
        }
    }

    pub async fn preview(&self, token: &str, variant: Option<&str>) -> Result<SitePage> {
        self.admit().await?;
        let query = Query::new("select pages.show_preview($1, $2)")
            .with(rowfence::secret::proof(token))
            .with(variant.unwrap_or("control"));
        let shown: Option<Json<Shown>> = self
            .site
            .context
            .auth_pool()
            .write_one(&self.caller.identity(AUTH_ROLE), query)
            .await
            .map_err(explain)?
            .get(0);
        Ok(self.finish(shown.ok_or_else(Problem::unseen)?.0, false).await)
    }

    /// Runs a function that takes the slug, the visitor and then `arguments`.
    pub async fn send(&self, sql: &str, slug: Option<&str>, arguments: &[Option<String>]) -> Result<()> {
        self.admit().await?;
        let query = arguments.iter().fold(Query::new(sql).with_optional(slug).with(&self.visitor), |query, value| {
            query.with_optional(value.as_ref())
        });
        self.site
            .context
            .api_pool()
            .transact(&self.caller.identity(GUEST_ROLE), Access::Write, &[query])
            .await
            .map(drop)
            .map_err(explain)
    }

    async fn finish(&self, mut shown: Shown, is_published: bool) -> SitePage {
        let org = shown.org_id;
        let sourced = shown.blocks.iter_mut().filter(|block| matches!(&*block.r#type, "table" | "list"));
        join_all(sourced.map(async |block| {
            if let Some(Value::String(source)) = block.props.shift_remove("dataSourceId") {
                let rows = self
                    .rows(org, &source, is_published)
                    .await
                    .inspect_err(|error| tracing::info!(source, "a data source gave nothing: {error}"));
                block.fill(rows.ok());
            }
        }))
        .await;
        shown.into_page()
    }

    async fn rows(&self, org: uuid::Uuid, source: &str, is_published: bool) -> anyhow::Result<Vec<Value>> {
        let query = Query::new("select pages.open_source($1, $2, $3)").with(org).with(source).with(is_published);
        let Json(source): Json<Source> =
            self.site.context.auth_pool().write_one(&self.caller.identity(AUTH_ROLE), query).await?.try_get(0)?;
        let mut json: Value = match (&source.resource, &source.url) {
            (Some(target), _) => self.site.context.get(&self.caller.in_org(&org.to_string()), target).await?,
            (None, url) => {
                let _permit = self.site.fetcher.acquire_permit(source.tenant).await?;
                self.site.fetcher.json(url.as_deref().unwrap_or_default(), &source.headers).await?
            }
        };
        for key in source.rows_path.iter().flat_map(|path| path.split('.')) {
            json = json.get_mut(key).map(Value::take).unwrap_or_default();
        }
        let Value::Array(mut rows) = json else { anyhow::bail!("its JSON has no array there") };
        rows.truncate(MAX_ROWS);
        Ok(rows)
    }
}

fn explain(failure: Failure) -> Problem {
    match failure.details().map(|details| details.code().code()) {
        // The module is not installed.
        Some("3F000") => Problem::no_route(),
        _ => failure.into(),
    }
}
