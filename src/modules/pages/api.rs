//! The site as JSON. A token is optional on each route.

use std::sync::Arc;

use poem::{IntoResponse, Request, Response};
use poem_openapi::param::{Path, Query};
use poem_openapi::payload::Json;
use poem_openapi::registry::{MetaResponses, Registry};
use poem_openapi::{ApiResponse, Object, OpenApi};
use serde::Deserialize;

use super::content::{MenuItem, SitePage};
use super::site::{Gathered, Site, SiteRequest};
use rowfence::web::body::JsonBody;
use rowfence::web::{Caller, MaybeSignedIn};

pub const SUBMIT: &str = "select pages.submit($1, $2, $3, $4, $5)";

pub struct SiteApi(pub Arc<Site>);

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct Submission {
    /// The form's name, if the page has several.
    #[oai(nullable)]
    form: Option<String>,
    /// A guest must give one, here or among the answers.
    #[oai(nullable)]
    email: Option<String>,
    /// The answers, by field.
    data: serde_json::Value,
}

#[derive(Object, Deserialize)]
#[serde(deny_unknown_fields)]
struct PageEvent {
    /// `interaction` or `conversion`.
    kind: String,
}

#[derive(ApiResponse)]
enum Recorded {
    /// Recorded.
    #[oai(status = 201)]
    Created,
}

/// A [`SitePage`] that has been written already.
struct PageJson(Response);

impl PageJson {
    async fn of(site: &SiteRequest<'_>, page: Gathered) -> poem::Result<Self> {
        Ok(Self(site.render(page, |page| Ok(Json(page).into_response())).await?))
    }
}

impl IntoResponse for PageJson {
    fn into_response(self) -> Response {
        self.0
    }
}

impl ApiResponse for PageJson {
    fn meta() -> MetaResponses {
        <Json<SitePage> as ApiResponse>::meta()
    }

    fn register(registry: &mut Registry) {
        <Json<SitePage> as ApiResponse>::register(registry);
    }
}

#[OpenApi]
impl SiteApi {
    /// A published page, with the blocks that this viewer may see
    ///
    /// `visitor` keeps a guest in one A/B variant.
    #[oai(path = "/sites/:org/pages/:slug", method = "get", operation_id = "getSitePage")]
    async fn page(
        &self,
        request: &Request,
        caller: MaybeSignedIn,
        org: Path<String>,
        slug: Path<String>,
        visitor: Query<Option<String>>,
    ) -> poem::Result<PageJson> {
        let site = self.0.request(&caller.0, request, &org, visitor.as_deref());
        PageJson::of(&site, site.page(Some(&slug), true).await?.0).await
    }

    /// The published pages that this viewer may see, the home page first
    #[oai(path = "/sites/:org/pages", method = "get", operation_id = "listSitePages")]
    async fn pages(
        &self,
        request: &Request,
        caller: MaybeSignedIn,
        org: Path<String>,
    ) -> poem::Result<Json<Vec<MenuItem>>> {
        Ok(Json(self.0.request(&caller.0, request, &org, None).menu(true).await?))
    }

    /// The site's home page
    #[oai(path = "/sites/:org", method = "get", operation_id = "getSiteHome")]
    async fn home(
        &self,
        request: &Request,
        caller: MaybeSignedIn,
        org: Path<String>,
        visitor: Query<Option<String>>,
    ) -> poem::Result<PageJson> {
        let site = self.0.request(&caller.0, request, &org, visitor.as_deref());
        PageJson::of(&site, site.page(None, true).await?.0).await
    }

    /// Send a form of a published page
    #[oai(path = "/sites/:org/pages/:slug/submissions", method = "post", operation_id = "submitForm")]
    async fn submit(
        &self,
        request: &Request,
        caller: MaybeSignedIn,
        org: Path<String>,
        slug: Path<String>,
        visitor: Query<Option<String>>,
        body: JsonBody<Submission>,
    ) -> poem::Result<Recorded> {
        let Submission { form, email, data } = body.0;
        let site = self.0.request(&caller.0, request, &org, visitor.as_deref());
        site.send(SUBMIT, Some(&slug), &[form, email, Some(data.to_string())]).await?;
        Ok(Recorded::Created)
    }

    /// Record an interaction or a conversion
    #[oai(path = "/sites/:org/pages/:slug/events", method = "post", operation_id = "recordPageEvent")]
    async fn record(
        &self,
        request: &Request,
        caller: MaybeSignedIn,
        org: Path<String>,
        slug: Path<String>,
        visitor: Query<Option<String>>,
        body: JsonBody<PageEvent>,
    ) -> poem::Result<Recorded> {
        let site = self.0.request(&caller.0, request, &org, visitor.as_deref());
        site.send("select pages.record($1, $2, $3)", Some(&slug), &[Some(body.0.kind)]).await?;
        Ok(Recorded::Created)
    }

    /// A draft, as a guest would see it
    #[oai(path = "/previews/:token", method = "get", operation_id = "getPreview")]
    async fn preview(
        &self,
        request: &Request,
        caller: Caller,
        token: Path<String>,
        variant: Query<Option<String>>,
    ) -> poem::Result<PageJson> {
        let site = self.0.request(&caller, request, "", None);
        PageJson::of(&site, site.preview(&token, variant.as_deref()).await?).await
    }
}
