//! What a module adds to a running server.

use std::time::Duration;

use futures_util::future::BoxFuture;
use poem::endpoint::BoxEndpoint;
use poem::{EndpointExt, IntoEndpoint};
use poem_openapi::OpenApi;

use crate::api::TypedApi;
use crate::portal::{Additions, Mounted, OrgLink, Screens};

/// A module's routes, pages and background jobs.
#[derive(Default)]
#[must_use]
pub struct Services {
    pub(crate) apis: Vec<TypedApi>,
    pub(crate) pages: Vec<(&'static str, BoxEndpoint<'static>)>,
    pub(crate) guard_rules: Vec<&'static str>,
    pub(crate) secret_paths: Vec<&'static str>,
    pub(crate) jobs: Vec<Job>,
    pub(crate) portal: Additions,
}

pub(crate) struct Job {
    pub name: &'static str,
    pub interval: Duration,
    pub run: Box<dyn Fn() -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>,
}

impl Services {
    /// Adds poem-openapi handlers under `/api/v1`, and to `/openapi.json`. They come before SQL's routes.
    pub fn api(mut self, handlers: impl OpenApi + 'static) -> Self {
        self.apis.push(TypedApi::new(handlers));
        self
    }

    /// Serves the paths that fit a Poem pattern, such as `/reports/*rest`. The endpoint decides who may see them.
    pub fn pages(mut self, pattern: &'static str, endpoint: impl IntoEndpoint<Endpoint: 'static>) -> Self {
        self.pages.push((pattern, endpoint.into_endpoint().map_to_response().boxed()));
        self
    }

    /// Adds a line to the table that `/api/v1/guard` uses by default, such as `/reports/** org`.
    pub fn guard_rule(mut self, line: &'static str) -> Self {
        self.guard_rules.push(line);
        self
    }

    /// Links to `path` from an org's overview, for a member to whom the API's `list` gives something. In both, `{org}`
    /// stands for the org's slug.
    pub fn org_link(mut self, label: &'static str, path: &'static str, list: &'static str) -> Self {
        self.portal.links.push(OrgLink { label, path, list });
        self
    }

    /// Serves `/org/{org}/{segment}` and the paths below it, to members who hold `permission`. Their menu has `label`
    /// among the resources of `module`.
    pub fn screens(
        mut self,
        module: &'static str,
        label: &'static str,
        segment: &'static str,
        permission: &'static str,
        screens: impl Screens,
    ) -> Self {
        self.portal.screens.push(Mounted { module, label, segment, permission, screens: Box::new(screens) });
        self
    }

    /// Has an org's portal take its `primaryColor`, `fontFamily` and `cornerRadius` from the first record that the
    /// API's `list` gives a member.
    pub fn org_theme(mut self, list: &'static str) -> Self {
        self.portal.theme = Some(list);
        self
    }

    /// Keeps whatever follows this part of a path out of the log, for links that hold a token.
    pub fn secret_path(mut self, start: &'static str) -> Self {
        self.secret_paths.push(start);
        self
    }

    /// Has each server run `job` again and again, with `interval` between the runs. A failure is logged as
    /// "cannot `name`". For work that one server alone should do, use `fence.schedule` in SQL.
    pub fn job<F>(mut self, name: &'static str, interval: Duration, job: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = anyhow::Result<()>> + Send + 'static,
    {
        self.jobs.push(Job { name, interval, run: Box::new(move || Box::pin(job())) });
        self
    }

    pub(crate) fn merge(mut self, other: Self) -> Self {
        self.apis.extend(other.apis);
        self.pages.extend(other.pages);
        self.guard_rules.extend(other.guard_rules);
        self.secret_paths.extend(other.secret_paths);
        self.jobs.extend(other.jobs);
        self.portal.extend(other.portal);
        self
    }
}
