//! The published site of the pages module. Postgres has chosen the page and its blocks. What is left
//! is to sanitise custom HTML, fetch data sources, and render.

pub(crate) mod api;
mod content;
pub mod fetch;
pub(crate) mod html;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use poem::Request;
use serde::Deserialize;
use serde_json::Value;
use tokio_postgres::types::Json;

use crate::db::{Access, Failure, Pool, Query};
use crate::error::{Problem, Result};
use crate::identity::AUTH_ROLE;
use crate::resource::{Catalog, Engine};
use crate::wire::{BASE_PATH, Caller, cookie};
use content::{Shown, SitePage};
use fetch::Fetcher;

const VISITOR_COOKIE: &str = "rowfence_visitor";
const MAX_ROWS: usize = 200;

pub(crate) struct Site {
    pub api: Pool,
    pub auth: Pool,
    pub engine: Arc<Engine>,
    pub fetcher: Fetcher,
    pub guest_limit: u16,
}

/// One request to one org's site.
struct Viewing<'a> {
    site: &'a Site,
    catalog: &'a Catalog,
    caller: Caller,
    /// What a guest's variant goes by.
    visitor: String,
}

#[derive(Deserialize)]
struct Source {
    resource: Option<String>,
    url: Option<String>,
    rows_path: Option<String>,
    headers: BTreeMap<String, String>,
}

impl Site {
    fn viewing<'a>(
        &'a self,
        catalog: &'a Catalog,
        caller: &Caller,
        request: &Request,
        org: &str,
        visitor: Option<&str>,
    ) -> Viewing<'a> {
        let guessed =
            || crate::secret::digest(format!("{} {:?}", caller.client(), request.header("user-agent")).as_bytes());
        let visitor = visitor.or(cookie(request, VISITOR_COOKIE)).map_or_else(guessed, str::to_owned);
        Viewing {
            site: self,
            catalog,
            caller: caller.in_org(&org.replace('\0', " ")),
            visitor: visitor.replace('\0', " "),
        }
    }
}

impl Viewing<'_> {
    /// Counts one request of a guest.
    async fn admit(&self) -> Result<()> {
        let query =
            Query::new("select pages.admit_guest($1, $2)").with(self.caller.client()).with(self.site.guest_limit);
        match self.site.auth.write_one(&self.caller.identity(AUTH_ROLE), query).await.map_err(explain)?.get::<_, i32>(0)
        {
            0 => Ok(()),
            seconds => Err(Problem::throttled(seconds.unsigned_abs())),
        }
    }

    /// `is_view` is false for a page that is shown again after its form, whose request is counted already.
    async fn page(&self, slug: Option<&str>, is_view: bool) -> Result<(SitePage, bool)> {
        let show = async |admits_guest: bool| {
            let query = Query::new("select * from pages.show($1, $2, $3, $4)")
                .with_optional(slug.map(|slug| slug.replace('\0', " ")));
            let row = self
                .site
                .api
                .write_one(
                    &self.caller.identity("rowfence_guest"),
                    query.with(&self.visitor).with(admits_guest).with(is_view),
                )
                .await;
            row.map(|row| (row.get::<_, bool>(0), row.get::<_, Option<Json<Shown>>>(1))).map_err(explain)
        };
        // A signed-in viewer costs one round trip. Anyone else is counted first.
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
                    self.site.auth.write_one(&self.caller.identity(AUTH_ROLE), entry).await?;
                }
                Err(Problem::unseen())
            }
        }
    }

    async fn preview(&self, token: &str, variant: Option<&str>) -> Result<SitePage> {
        self.admit().await?;
        let query = Query::new("select pages.show_preview($1, $2)")
            .with(crate::secret::proof(token))
            .with(variant.unwrap_or("control"));
        let shown: Option<Json<Shown>> =
            self.site.auth.write_one(&self.caller.identity(AUTH_ROLE), query).await.map_err(explain)?.get(0);
        Ok(self.finish(shown.ok_or_else(Problem::unseen)?.0, false).await)
    }

    /// Runs a function that takes the slug, the visitor and then `arguments`.
    async fn send(&self, sql: &str, slug: Option<&str>, arguments: &[Option<String>]) -> Result<()> {
        self.admit().await?;
        let query = arguments.iter().fold(Query::new(sql).with_optional(slug).with(&self.visitor), |query, value| {
            query.with_optional(value.as_ref())
        });
        self.site
            .api
            .transact(&self.caller.identity("rowfence_guest"), Access::Write, &[query])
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
            self.site.auth.write_one(&self.caller.identity(AUTH_ROLE), query).await?.try_get(0)?;
        let mut json: Value = match (&source.resource, &source.url) {
            (Some(target), _) => {
                let request = Request::builder().uri(format!("{BASE_PATH}{target}").parse()?).finish();
                let (caller, path) =
                    (self.caller.in_org(&org.to_string()).unasked(), target.split('?').next().unwrap_or_default());
                Box::pin(self.site.engine.serve(self.catalog, &caller, path, request))
                    .await?
                    .into_body()
                    .into_json()
                    .await?
            }
            (None, url) => {
                let _place = self.site.fetcher.take_place(org).await?;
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
