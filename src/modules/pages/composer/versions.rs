//! Two versions side by side, and the way back to an earlier one.

use askama::Template;
use poem::http::{Method, StatusCode};
use rowfence::screen::{
    Cell, Field, Form, Outcome, PageRequest, Row, Section, Table, allows, display_text, escape, items,
};
use rowfence::web::readable;
use rowfence::{Problem, Result};
use serde_json::{Value, json};

use super::editor::Frames;
use super::{Draft, blocks, props, role_name};

pub async fn page(request: &mut PageRequest<'_>, draft: &Draft) -> Result<Outcome> {
    let latest = display_text(&draft.record["version"]);
    if request.is_post() && request.field("seen") != latest {
        let detail = "Someone saved the draft after you opened this screen, so nothing was done. Compare again first.";
        request.keep::<()>(Err(Problem::new(StatusCode::CONFLICT, "stale_version", detail)));
    } else if request.is_post() {
        let body = json!({"version": request.field("id"), "withSettings": request.field("withSettings") == "true"});
        let answer = request.try_send(Method::POST, &format!("{}/rollback", draft.route), body, Some(&draft.tag)).await;
        if let Some(page) = request.keep(answer) {
            let notice = match page["version"] == draft.record["version"] {
                true => "The draft was like that version already, so nothing was saved.",
                false => "That version is the draft again. The site changes when it is published.",
            };
            return Ok(request.done(format!("{}/versions", draft.address), notice));
        }
    }

    let id = display_text(&draft.record["id"]);
    let target = format!("/portal/versions?pageId={id}&fields=version,title,authorId,createdAt");
    let (versions, table) = request.page_of(&target, &["Version", "Title", "Saved", "By"]).await?;
    let authors = super::members(request, &versions, "authorId").await?;
    let rows = versions.iter().map(|version| {
        let number = display_text(&version["version"]);
        let settings = Field::checkbox("withSettings", "Also its address and its audience", false)
            .hint("This may move the page, or open it to more people.");
        let restore = Form::on(&json!({"id": number}), "rollback", "Make it the draft")
            .and(Field::version("seen", &latest))
            .and(settings);
        let restore = (number != latest && allows(&draft.record, "rollback")).then(|| restore.collapsed("Roll back"));
        let is_live = draft.record["status"] == "published" && version["version"] == draft.record["publishedVersion"];
        let note = if is_live {
            "On the site"
        } else if number == latest {
            "The draft"
        } else {
            ""
        };
        let name = Cell::from(format!("Version {number}"))
            .note(note)
            .leading_to(request.here(&[("from", &number), ("to", &latest)]));
        Row::new([
            name,
            Cell::of(version, "title"),
            Cell::of(version, "createdAt"),
            authors(&version["authorId"]).into(),
        ])
        .offering(restore)
    });
    let list = Section::new("All versions", table.with(rows), Vec::new());
    let sections = comparison(request, draft).await?.into_iter().chain([list]).collect();
    Ok(draft.page(request, "/versions", sections).into())
}

/// By default the draft is compared with the version on the site, or else with the one before it.
async fn comparison(request: &PageRequest<'_>, draft: &Draft) -> Result<Vec<Section>> {
    let versions = request.list(&format!("{}/versions", draft.route)).await?;
    let numbers: Vec<_> = versions.iter().map(|version| display_text(&version["version"])).collect();
    let [latest, earlier, ..] = &numbers[..] else { return Ok(Vec::new()) };
    let live =
        Some(display_text(&draft.record["publishedVersion"])).filter(|live| live != latest && numbers.contains(live));
    let asked = |name, otherwise: &str| {
        Some(request.parameter(name)).filter(|it| !it.is_empty()).unwrap_or(otherwise).to_owned()
    };
    let (from, to) = (asked("from", live.as_ref().unwrap_or(earlier)), asked("to", latest));
    let differences =
        request.get(&format!("{}/compare?from={}&to={}", draft.route, escape(&from), escape(&to))).await?;
    let (roles, themes) = (request.list("/portal/roles").await?, request.list("/portal/themes?limit=1000").await?);

    let setting = |field: &str, value: &Value| match field {
        "allowedRoles" => items(value).iter().map(|named| role_name(&roles, named)).collect::<Vec<_>>().join(", "),
        "themeId" => {
            themes.iter().filter(|theme| theme["id"] == *value).map(|theme| display_text(&theme["name"])).collect()
        }
        "variants" => {
            let variant = |it: &Value| {
                format!("{} ({}%, {} blocks)", display_text(&it["name"]), it["weight"], items(&it["blocks"]).len())
            };
            items(value).iter().map(variant).collect::<Vec<_>>().join(", ")
        }
        _ => readable::cell(field, value),
    };
    let of_fields = items(&differences["fields"]).iter().map(|change| {
        let field = display_text(&change["field"]);
        let label = readable::words(
            &field.replace("slug", "address").replace("Id", "").replace("isP", "p").replace("isH", "h"),
        );
        Row::new([label.into(), Cell::status("changed")])
            .and(setting(&field, &change["from"]))
            .and(setting(&field, &change["to"]))
    });
    let of_blocks = block_rows(items(&differences["blocks"]), &roles);
    let titles = [&from, &to].map(|number| format!("Version {number}"));
    let table = Table::new(&["What", "Change", &titles[0], &titles[1]])
        .or_else("They are alike.")
        .with(of_fields.chain(of_blocks));
    let select = |name, label, value: &str| {
        Field::select(name, label, numbers.iter().map(|it| (it, format!("Version {it}")))).value(value)
    };
    let controls = Form::query("Compare", vec![select("from", "From", &from), select("to", "To", &to)]);
    let frames = titles
        .into_iter()
        .zip([&from, &to].map(|number| format!("{}/preview?version={}", draft.address, escape(number))));
    Ok(vec![
        Section::new("Differences", table, Vec::new()).controls(controls),
        Section::new("Side by side", None, Vec::new())
            .html(Frames { frames: frames.collect() }.render().map_err(Problem::internal)?),
    ])
}

/// The API matches a block that has no id by its place, so one new block changes all below it. Here a block that is in
/// both versions has only moved, and the rest are matched by their id or their type.
fn block_rows(changes: &[Value], roles: &[Value]) -> Vec<Row> {
    let side = |name: &'static str| changes.iter().map(move |change| &change[name]).filter(|block| !block.is_null());
    let (mut before, mut moved, mut after): (Vec<_>, Vec<_>, Vec<_>) = (side("from").collect(), Vec::new(), Vec::new());
    for block in side("to") {
        match before.iter().position(|earlier| *earlier == block) {
            Some(place) => moved.push(before.remove(place)),
            None => after.push(block),
        }
    }
    let name = |block: &Value| blocks::type_name(&display_text(&block["type"])).unwrap_or("Block");
    let row = |block: &Value, change: &str, from: &Value, to: &Value| {
        Row::new([name(block).into(), Cell::status(change)])
            .and(props::summary(from, roles))
            .and(props::summary(to, roles))
    };
    let mut rows = Vec::new();
    for block in after {
        let is_same = |earlier: &&Value| earlier["id"] == block["id"] && earlier["type"] == block["type"];
        rows.push(match before.iter().position(is_same).map(|place| before.remove(place)) {
            Some(earlier) => row(block, "changed", earlier, block),
            None => row(block, "added", &Value::Null, block),
        });
    }
    rows.extend(before.into_iter().map(|block| row(block, "removed", block, &Value::Null)));
    let moved: Vec<_> = moved
        .into_iter()
        .map(|block| format!("{} {}", name(block), blocks::excerpt(block)).trim().to_owned())
        .collect();
    rows.extend(
        (!moved.is_empty())
            .then(|| Row::new(["In another place".into(), Cell::status("moved")]).and("").and(moved.join("; "))),
    );
    rows
}
