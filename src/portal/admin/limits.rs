//! An org's use of its limits. A super admin can change them here.

use poem::http::Method;
use serde_json::Value;

use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Outcome, Page, Section, display_text};
use crate::portal::request::PageRequest;
use crate::portal::table::{Row, Table};
use crate::web::readable;

pub async fn page(request: &mut PageRequest<'_>, org: &str) -> Result<Outcome> {
    let route = format!("/platform/orgs/{org}/limits");
    if request.is_post() && request.send(Method::PUT, &route, request.fields(&["name", "value"])).await.is_some() {
        return Ok(request.saved());
    }
    let limits = request.list(&format!("/orgs/{org}/limits")).await?;
    let rows = limits.iter().map(|limit| {
        let name = display_text(&limit["name"]);
        let most = amount(&name, &limit["limit"]).unwrap_or("None".to_owned());
        let note = match (limit["source"] == "org", limit["isShared"] == true) {
            (true, _) => ", set for this org",
            (_, true) => ", with its owner's other orgs",
            _ => "",
        };
        let fields = vec![Field::key("name", &name), Field::text("value", "A whole number, none or default")];
        let change = (request.me["isSuperAdmin"] == true).then(|| Form::new("set", "Save", fields).collapsed("Change"));
        Row::new([readable::words(&name).replace("Api ", "API ").into()])
            .offering(change)
            .and(display_text(&limit["description"]))
            .and(amount(&name, &limit["used"]).unwrap_or_default())
            .and(most + note)
    });
    let text = match limits.iter().any(|limit| limit["source"] == "unconfirmed") {
        true => "These limits are low until the org's first owner confirms their email.",
        false => "The operator of this service can raise a limit.",
    };
    let table = Table::new(&["Name", "What it counts", "Used", "Limit"]).with(rows);
    Ok(Page::new("Limits", text, vec![Section::new("", table, Vec::new())]).into())
}

/// A number as a person reads it, such as 12,000 or 1.5 MiB.
fn amount(name: &str, value: &Value) -> Option<String> {
    let number = value.as_u64()?;
    Some(if name.ends_with("_bytes") { readable::size(number) } else { readable::grouped(&number.to_string()) })
}
