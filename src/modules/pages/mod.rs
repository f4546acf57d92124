//! The pages module: its SQL, the composer's screens, and the published site. Postgres chooses a page and its
//! blocks. What is left is to sanitise custom HTML, fetch data sources, and render.

mod api;
mod composer;
mod content;
pub mod fetch;
mod html;
mod sanitise;
mod site;

use std::sync::Arc;

use include_dir::{Dir, include_dir};
use rowfence::{Context, Module, Services, SqlModule};

use site::Site;

/// A composer of portal pages, and the site that publishes them.
pub struct Pages;

impl Module for Pages {
    fn sql(&self) -> anyhow::Result<SqlModule> {
        static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations/pages");
        static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql/pages");
        SqlModule::embedded("pages", &MIGRATIONS, &SQL)
    }

    fn services(&self, context: &Context) -> anyhow::Result<Services> {
        let site = Arc::new(Site::new(context.clone()));
        Ok(Services::default()
            .api(api::SiteApi(site.clone()))
            .pages("/sites/*path", context.once(html::Html(site.clone())))
            .pages("/previews/*path", html::Html(site.clone()))
            .screens("pages", "Composer", "composer", "portal.view", composer::Composer(site))
            .org_theme("/portal/theme")
            .org_link("Open the site", "/sites/{org}", "/sites/{org}/pages")
            .guard_rule("/sites/** public")
            .guard_rule("/previews/* public")
            .secret_path("/previews/"))
    }

    fn path_segments(&self) -> Vec<&'static str> {
        vec!["sites", "previews"]
    }
}

fn too_large(cause: String) -> rowfence::Problem {
    let detail = format!("This page is over a limit, and cannot be shown: {cause}.");
    rowfence::Problem::new(poem::http::StatusCode::CONFLICT, "limit_reached", detail)
}
