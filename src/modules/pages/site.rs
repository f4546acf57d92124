//! One request to an org's site: its page, its forms and its data sources.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use poem::{Request, Response};
use rowfence::db::{AUTH_ROLE, Access, Failure, GUEST_ROLE, Permit, Query, Tenant};
use rowfence::web::cookies;
use rowfence::{Caller, Context, Problem, Result};
use serde::Deserialize;
use serde_json::Value;
use tokio_postgres::types::Json;

use super::content::{MenuItem, Shown, SitePage};
use super::fetch::{self, Fetcher};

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

/// A page, and what its data sources gave, with the room that parsing them takes.
pub struct Gathered {
    shown: Shown,
    /// Each is for the block at that place.
    answers: Vec<(usize, Option<Answer>)>,
    _room: Option<Permit>,
}

struct Answer {
    source: Source,
    json: Vec<u8>,
    _room: Option<Permit>,
}

impl Gathered {
    pub fn is_closed(&self) -> bool {
        self.shown.is_open == Some(false)
    }
}

impl Answer {
    fn rows(&self) -> anyhow::Result<Vec<Value>> {
        let mut json = fetch::parse(&self.json, &self.source.headers)?;
        for key in self.source.rows_path.iter().flat_map(|path| path.split('.')) {
            json = json.get_mut(key).map(Value::take).unwrap_or_default();
        }
        let Value::Array(mut rows) = json else { anyhow::bail!("its JSON has no array there") };
        rows.truncate(MAX_ROWS);
        Ok(rows)
    }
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
    pub async fn page(&self, slug: Option<&str>, is_view: bool) -> Result<(Gathered, bool)> {
        let show = async |admits_guest: bool| {
            let query = Query::new("select is_signed_in, answer::text from pages.show($1, $2, $3, $4)")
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
            row.map(|row| (row.get::<_, bool>(0), row.get::<_, Option<String>>(1))).map_err(explain)
        };
        // A signed-in viewer costs one round trip. A guest is first counted against the rate limit.
        let mut shown = if self.caller.has_token() || !is_view { show(!is_view).await? } else { (false, None) };
        if !shown.0 && is_view {
            self.admit().await?;
            shown = show(true).await?;
        }
        match shown {
            (is_signed_in, Some(page)) => Ok((self.gather(page, true).await?, is_signed_in)),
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

    /// Every page that the viewer may see. With `counts`, this counts against a guest's rate limit.
    pub async fn menu(&self, counts: bool) -> Result<Vec<MenuItem>> {
        if counts {
            self.admit().await?;
        }
        let (pool, viewer) = (self.site.context.api_pool(), self.caller.identity(GUEST_ROLE));
        let row = pool.read_one(&viewer, Query::new("select pages.menu(null)")).await.map_err(explain)?;
        Ok(row.get::<_, Json<_>>(0).0)
    }

    pub async fn preview(&self, token: &str, variant: Option<&str>) -> Result<Gathered> {
        self.admit().await?;
        let query = Query::new("select pages.show_preview($1, $2)::text")
            .with(rowfence::secret::proof(token))
            .with(variant.unwrap_or("control"));
        let shown: Option<String> = self
            .site
            .context
            .auth_pool()
            .write_one(&self.caller.identity(AUTH_ROLE), query)
            .await
            .map_err(explain)?
            .get(0);
        self.gather(shown.ok_or_else(Problem::unseen)?, false).await
    }

    /// A draft or an earlier version, for the composer. `arguments` are those of `pages.show_draft`.
    pub async fn draft(&self, arguments: [Option<&str>; 4]) -> Result<Gathered> {
        let query = Query::new("select pages.show_draft($1, $2, $3, $4)::text");
        let query = arguments
            .into_iter()
            .fold(query, |query, value| query.with_optional(value.map(|it| it.replace('\0', " "))));
        let row = self.site.context.api_pool().read_one(&self.caller.signed_in("rowfence_staff")?, query).await?;
        let for_guest = SiteRequest { site: self.site, caller: self.caller.without_token(), visitor: String::new() };
        if arguments[1] == Some("guest") { &for_guest } else { self }.gather(row.get(0), false).await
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

    /// Finishes the page and has `write` turn it into a response, on a thread that other requests do not need.
    pub async fn render(
        &self,
        page: Gathered,
        write: impl FnOnce(SitePage) -> Result<Response> + Send + 'static,
    ) -> Result<Response> {
        let work = move || {
            // Named here, the room is kept until the work ends.
            let Gathered { mut shown, answers, _room } = page;
            for (place, answer) in &answers {
                shown.blocks[*place].fill(answer.as_ref().and_then(|answer| or_log(answer.rows())));
            }
            write(shown.into_page()?)
        };
        let context = &self.site.context;
        context.hold(&self.caller, context.compute(&self.caller, work).await??).await
    }

    async fn gather(&self, json: String, is_published: bool) -> Result<Gathered> {
        let room = self.site.context.room_to_parse(&self.caller, json.as_bytes()).await?;
        let mut shown: Shown = serde_json::from_str(&json).map_err(Problem::internal)?;
        drop(json);
        let (org, mut sources) = (shown.org_id, Vec::new());
        for (place, block) in
            shown.blocks.iter_mut().enumerate().filter(|(_, block)| matches!(&*block.r#type, "table" | "list"))
        {
            if let Some(Value::String(source)) = block.props.shift_remove("dataSourceId") {
                sources.push(async move { (place, or_log(self.ask(org, &source, is_published).await)) });
            }
        }
        Ok(Gathered { shown, answers: join_all(sources).await, _room: room })
    }

    async fn ask(&self, org: uuid::Uuid, source: &str, is_published: bool) -> anyhow::Result<Answer> {
        let (context, fetcher) = (&self.site.context, &self.site.fetcher);
        let query = Query::new("select pages.open_source($1, $2, $3)").with(org).with(source).with(is_published);
        let Json(mut source): Json<Source> =
            context.auth_pool().write_one(&self.caller.identity(AUTH_ROLE), query).await?.try_get(0)?;
        let json = match (&source.resource, &source.url) {
            (Some(target), _) => {
                source.headers.clear();
                context.get_bytes(&self.caller.in_org(&org.to_string()), target).await?
            }
            (None, url) => {
                let _permit = fetcher.acquire_permit(source.tenant).await?;
                fetcher.bytes(url.as_deref().unwrap_or_default(), &source.headers).await?
            }
        };
        Ok(Answer { _room: context.room_to_parse(&self.caller, &json).await?, source, json })
    }
}

fn or_log<T>(outcome: anyhow::Result<T>) -> Option<T> {
    outcome.inspect_err(|error| tracing::info!("a data source gave nothing: {error}")).ok()
}

fn explain(failure: Failure) -> Problem {
    match failure.details().map(|details| details.code().code()) {
        // The module is not installed.
        Some("3F000") => Problem::no_route(),
        _ => failure.into(),
    }
}
