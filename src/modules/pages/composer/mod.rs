//! The composer's screens. Themes and data sources are left to the workspace.

mod analytics;
mod approvals;
mod blocks;
mod editor;
mod props;
mod publishing;
mod settings;
mod submissions;
mod versions;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use poem::http::Method;
use rowfence::screen::{
    Cell, Field, Form, Link, Outcome, Page, PageRequest, Row, Screens, Section, display_text, escape, items,
};
use rowfence::{Problem, Result};
use serde_json::Value;

use super::html;
use super::site::{Site, SiteRequest};

const TABS: [(&str, &str); 6] = [
    ("Blocks", ""),
    ("Settings", "/settings"),
    ("Publishing", "/publishing"),
    ("Versions", "/versions"),
    ("Submissions", "/submissions"),
    ("Analytics", "/analytics"),
];

pub struct Composer(pub Arc<Site>);

/// The page that a screen is about.
struct Draft {
    /// Read with what is allowed.
    record: Value,
    tag: String,
    /// In the API.
    route: String,
    /// Its first screen.
    address: String,
}

impl Screens for Composer {
    fn open<'a>(&'a self, request: &'a mut PageRequest<'_>, path: &'a [&'a str]) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let (id, tab) = match path {
                [] => return list(request).await,
                ["deleted"] => return deleted(request).await,
                ["approvals"] => return approvals::chain(request).await,
                [id, "preview"] => return self.preview(request, id).await,
                [id, tab @ ..] => (escape(id), tab),
            };
            let route = format!("/portal/pages/{id}");
            let (record, tag) = request.get_with_tag(&format!("{route}?allowed=true")).await?;
            let draft = Draft { record, tag, route, address: format!("{}/{id}", root(request)) };
            match tab {
                [] => editor::page(request, &draft).await,
                ["settings"] => settings::page(request, &draft).await,
                ["publishing"] => publishing::page(request, &draft).await,
                ["versions"] => versions::page(request, &draft).await,
                ["submissions"] => submissions::page(request, &draft, &self.0.context).await,
                ["analytics"] => analytics::page(request, &draft).await,
                _ => Err(Problem::unseen()),
            }
        })
    }
}

impl Composer {
    async fn preview(&self, request: &PageRequest<'_>, id: &str) -> Result<Outcome> {
        let given = |name| Some(request.parameter(name)).filter(|value| !value.is_empty());
        let (viewer, variant) = (given("as").unwrap_or("everyone"), given("variant").unwrap_or("control"));
        let visit = SiteRequest { site: &self.0, caller: request.caller().clone(), visitor: String::new() };
        let page = visit.draft([Some(id), Some(viewer), Some(variant), given("version")]).await?;
        Ok(html::framed(&visit, page, viewer != "guest").await?.into())
    }
}

impl Draft {
    /// `tab` is the path of the open one.
    fn page(&self, request: &PageRequest, tab: &str, sections: Vec<Section>) -> Page {
        let tabs = TABS.map(|(label, path)| Link::new(label, &format!("{}{path}", self.address)).primary(path == tab));
        let page = Page::new(display_text(&self.record["title"]), "", sections).tabs(tabs.into());
        page.status(&display_text(&self.record["status"])).under(Link::new("Composer", &root(request)))
    }
}

fn root(request: &PageRequest) -> String {
    format!("{}/composer", request.org_path())
}

fn site_path(request: &PageRequest) -> String {
    request.org_path().replacen("/org/", "/sites/", 1)
}

fn home(request: &PageRequest, tab: &str, sections: Vec<Section>) -> Page {
    let tabs = [("Pages", ""), ("Approval steps", "/approvals"), ("Deleted pages", "/deleted")];
    let tabs = tabs.map(|(label, path)| Link::new(label, &format!("{}{path}", root(request))).primary(path == tab));
    Page::new("Composer", "", sections).tabs(tabs.into()).buttons(vec![Link::new("Open the site", &site_path(request))])
}

/// A role's name for people, from any of the ways that a page may name it.
fn role_name(roles: &[Value], named: &Value) -> String {
    display_text(role_of(roles, named).map_or(named, |role| &role["displayName"]))
}

fn role_of<'a>(roles: &'a [Value], named: &Value) -> Option<&'a Value> {
    ["id", "name", "displayName"].iter().find_map(|field| roles.iter().find(|role| role[*field] == *named))
}

/// A box for each role. One that is chosen keeps its spelling, and any other goes by its id.
fn role_choice(name: &str, label: &str, roles: &[Value], chosen: &Value) -> Field {
    let is_spelling =
        |named: &Value| items(chosen).iter().filter_map(|it| role_of(roles, it)).any(|it| it["id"] == *named);
    let own = items(chosen).iter().map(|named| (display_text(named), role_name(roles, named)));
    let others = roles.iter().filter(|role| !is_spelling(&role["id"]));
    let others = others.map(|role| (display_text(&role["id"]), display_text(&role["displayName"])));
    Field::checkboxes(name, label, own.chain(others), &items(chosen).iter().map(display_text).collect::<Vec<_>>())
}

/// Gives the name of each member that these records have in `field`, if the caller may read it.
async fn members(
    request: &PageRequest<'_>,
    records: &[Value],
    field: &str,
) -> Result<impl Fn(&Value) -> String + use<>> {
    let ids: Vec<_> = records.iter().filter_map(|record| record[field].as_str()).collect();
    let target = format!("/members?fields=id,name&id[in]={}", ids.join(","));
    let members = if ids.is_empty() { Vec::new() } else { request.list(&target).await? };
    Ok(move |id: &Value| members.iter().filter(|it| it["id"] == *id).map(|it| display_text(&it["name"])).collect())
}

/// Names with commas or spaces between them.
fn names_in(text: &str) -> Vec<&str> {
    text.split([',', ' ', '\n']).filter(|name| !name.is_empty()).collect()
}

async fn list(request: &mut PageRequest<'_>) -> Result<Outcome> {
    if request.field("action") == "create" {
        let mut page = request.fields(&["title", "slug"]);
        page["isPublic"] = (request.field("isPublic") == "true").into();
        if let Some(page) = request.send(Method::POST, "/portal/pages", page).await {
            let editor = format!("{}/{}", root(request), display_text(&page["id"]));
            return Ok(request.done(editor, "The page is created, as a draft."));
        }
    }
    let fields =
        "id,title,slug,status,version,publishedVersion,isPublic,isHomePage,allowedRoles,requiredPermissions,updatedAt";
    let headings = ["Page", "Status", "Open to", "Changed"];
    let (mut pages, table) = request.page_of(&format!("/portal/pages?fields={fields}"), &headings).await?;
    let is_behind = |page: &Value| page["status"] == "published" && page["version"] != page["publishedVersion"];
    // The list says where a page is and whom it opens to now, which its draft may not.
    for page in pages.iter_mut().filter(|page| is_behind(page)) {
        let versions = format!("from={}&to={}", page["version"], page["publishedVersion"]);
        let changes = request.get(&format!("/portal/pages/{}/compare?{versions}", display_text(&page["id"]))).await?;
        for change in items(&changes["fields"])
            .iter()
            .filter(|change| !["title", "variants"].iter().any(|it| change["field"] == *it))
        {
            page[display_text(&change["field"])] = change["to"].clone();
        }
    }
    let rows = pages.iter().map(|page| {
        let place = format!(
            "/{}{}",
            display_text(&page["slug"]),
            if page["isHomePage"] == true { ", the home page" } else { "" }
        );
        let audience =
            match (items(&page["allowedRoles"]).len() + items(&page["requiredPermissions"]).len(), &page["isPublic"]) {
                (0, Value::Bool(true)) => "Anyone",
                (0, _) => "Members",
                _ => "Some members",
            };
        Row::new([Cell::of(page, "title").note(place)])
            .and(Cell::of(page, "status").note(if is_behind(page) { "Its draft has changes" } else { "" }))
            .and(audience)
            .and(Cell::of(page, "updatedAt"))
            .leading_to(format!("{}/{}", root(request), display_text(&page["id"])))
    });
    let fields = vec![
        Field::text("title", "Title"),
        Field::text("slug", "Address").hint("Lowercase words with hyphens between them, such as about-us."),
        Field::checkbox("isPublic", "Anyone may see it, once it is published", false),
    ];
    let create =
        request.holds("portal.create").then(|| Form::new("create", "Create page", fields).collapsed("New page"));
    let section = Section::new("", table.or_else("The site has no pages yet.").with(rows), Vec::from_iter(create));
    Ok(home(request, "", vec![section]).into())
}

async fn deleted(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let change = match request.field("action") {
        "restore" => {
            Some((Method::POST, format!("/portal/pages/{}/restore", request.id()), "The page is back, as a draft."))
        }
        "purge" => {
            Some((Method::DELETE, format!("/portal/deleted-pages/{}", request.id()), "The page is gone for good."))
        }
        _ => None,
    };
    if let Some((method, route, notice)) = change
        && request.send(method, &route, Value::Null).await.is_some()
    {
        return Ok(request.done(request.here(&[]), notice));
    }
    let (pages, table) = request.page_of("/portal/deleted-pages?allowed=true", &["Page", "Address", "Deleted"]).await?;
    let rows = pages.iter().map(|page| {
        let restore = request.holds("portal.delete").then(|| Form::on(page, "restore", "Restore"));
        let purge = rowfence::screen::allows(page, "delete")
            .then(|| Form::on(page, "purge", "Purge for good").confirmed("Purge"));
        Row::of(page, &["title", "slug", "updatedAt"], restore.into_iter().chain(purge).collect())
    });
    let section = Section::new("", table.or_else("No page has been deleted.").with(rows), Vec::new());
    Ok(home(request, "/deleted", vec![section]).into())
}
