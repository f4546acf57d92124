//! An org's use of its limits. A super admin can change them here.

use poem::http::Method;
use serde_json::Value;

use super::request::{Outcome, PageRequest};
use super::view::{Field, Form, Page, Row, Section, Table, display_text};
use crate::error::Result;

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
        let fields = vec![Field::hidden("name", &name), Field::text("value", "A whole number, none or default")];
        let change = (request.me["isSuperAdmin"] == true).then(|| Form::new("set", "Save", fields).collapsed("Change"));
        Row::of(limit, &["name", "description"], Vec::from_iter(change))
            .and(amount(&name, &limit["used"]).unwrap_or_default())
            .and(most + note)
    });
    let text = match limits.iter().any(|limit| limit["source"] == "unconfirmed") {
        true => "These limits are low until the org's first owner confirms their email.",
        false => "The operator of this service can raise a limit.",
    };
    let table = Table::new(&["Name", "What it counts", "Used", "Limit"]).with(rows);
    Ok(Outcome::Page(Page::new(
        "",
        "",
        vec![Section { text: text.to_owned(), ..Section::new("Limits", table, Vec::new()) }],
    )))
}

/// A number as a person reads it, such as 12,000 or 1.5 MiB.
fn amount(name: &str, value: &Value) -> Option<String> {
    let number = value.as_u64()?;
    if name.ends_with("_bytes") {
        let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
        return Some(match units.into_iter().find(|(bits, _)| number >> bits > 0) {
            Some((bits, unit)) => format!("{:.1} {unit}", number as f64 / (1_u64 << bits) as f64).replace(".0", ""),
            None => format!("{number} bytes"),
        });
    }
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    Some(groups.join(","))
}
