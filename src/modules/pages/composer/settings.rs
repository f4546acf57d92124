//! A page's title, address, audience and theme, and its A/B variants.

use std::collections::HashSet;

use poem::http::Method;
use rowfence::screen::{
    Field, Form, Link, Outcome, PageRequest, Row, Section, Table, allows, display_text, escape, items,
};
use rowfence::web::readable;
use rowfence::{Problem, Result};
use serde_json::{Map, Value, json};

use super::{Draft, names_in, role_choice, role_name};

const SETTINGS: [&str; 7] =
    ["title", "slug", "themeId", "isPublic", "isHomePage", "allowedRoles", "requiredPermissions"];

pub async fn page(request: &mut PageRequest<'_>, draft: &Draft) -> Result<Outcome> {
    let page = &draft.record;
    let change = match request.field("action") {
        "settings" => Some(Ok(changed_settings(request, page))),
        "add-variant" | "weigh-variant" | "remove-variant" => Some(changed_variants(request, page)),
        _ => None,
    };
    if let Some(change) = change.and_then(|change| request.keep(change)) {
        if change.is_empty() {
            return Ok(request.done(request.here(&[]), "You changed nothing, so nothing was saved."));
        }
        let saved = request.try_send(Method::PATCH, &draft.route, change.into(), Some(&draft.tag)).await;
        if request.keep(saved.map_err(at_variants_input)).is_some() {
            return Ok(request.done(request.here(&[]), "The draft is saved. The site changes when it is published."));
        }
    }

    let (roles, themes) =
        (request.list("/portal/roles").await?, request.list("/portal/themes?sort=name&limit=1000").await?);
    let text = |name: &str| display_text(&page[name]);
    let may_edit = allows(page, "update");
    let settings = if may_edit {
        let themes = themes.iter().map(|theme| (display_text(&theme["id"]), display_text(&theme["name"])));
        let themes = [(String::new(), "The org's default".to_owned())].into_iter().chain(themes);
        let shown: Map<_, _> = SETTINGS.iter().map(|name| ((*name).to_owned(), page[*name].clone())).collect();
        let fields = vec![
            Field::hidden("_shown", Value::from(shown).to_string()),
            Field::text("title", "Title").value(text("title")),
            Field::text("slug", "Address").value(text("slug")),
            Field::select("themeId", "Theme", themes).value(text("themeId")).optional(),
            Field::checkbox("isHomePage", "It is the site's home page", page["isHomePage"] == true),
            Field::group(
                "Who can open it",
                vec![
                    Field::checkbox(
                        "isPublic",
                        "Anyone, unless a role or a permission is asked for",
                        page["isPublic"] == true,
                    ),
                    role_choice("allowedRoles", "Only those with one of these roles", &roles, &page["allowedRoles"]),
                    Field::text("requiredPermissions", "Only with all of these permissions")
                        .value(text("requiredPermissions"))
                        .optional(),
                ],
            ),
        ];
        Section::new("", None, vec![Form::new("settings", "Save settings", fields)])
    } else {
        let roles: Vec<_> = items(&page["allowedRoles"]).iter().map(|named| role_name(&roles, named)).collect();
        Section::new("", None, Vec::new()).facts([
            ("Address", text("slug")),
            ("Home page", readable::cell("", &page["isHomePage"])),
            ("Public", readable::cell("", &page["isPublic"])),
            ("Only for the roles", roles.join(", ")),
            ("Only with the permissions", text("requiredPermissions")),
        ])
    };
    Ok(draft.page(request, "/settings", vec![settings, variants(draft, may_edit)]).into())
}

/// Only what the user changed, so that a form that was opened earlier keeps what others have saved since.
fn changed_settings(request: &PageRequest, page: &Value) -> Map<String, Value> {
    let shown: Value = serde_json::from_str(request.field("_shown")).unwrap_or_else(|_| page.clone());
    let setting = |name: &str| {
        let sent = match name {
            "isPublic" | "isHomePage" => json!(request.field(name) == "true"),
            "allowedRoles" => json!(request.values(name)),
            "requiredPermissions" => json!(names_in(request.field(name))),
            "themeId" if request.field(name).is_empty() => Value::Null,
            _ => json!(request.field(name).trim()),
        };
        (sent != shown[name]).then_some(())?;
        let Value::Array(sent) = sent else { return Some((name.to_owned(), sent)) };
        let [was, now, ticked] = [items(&shown[name]), items(&page[name]), &sent].map(HashSet::<&Value>::from_iter);
        let kept = items(&page[name]).iter().filter(|item| ticked.contains(item) || !was.contains(item));
        let added = sent.iter().filter(|item| !was.contains(item) && !now.contains(item));
        Some((name.to_owned(), kept.chain(added).cloned().collect()))
    };
    SETTINGS.into_iter().filter_map(setting).collect()
}

fn changed_variants(request: &PageRequest, page: &Value) -> Result<Map<String, Value>> {
    let weight = || {
        let weight = serde_json::from_str::<serde_json::Number>(request.field("weight").trim().trim_end_matches('%'));
        weight.map_err(|_| Problem::invalid("invalid_value", "weight", "must be a number from 0 to 100"))
    };
    let mut variants = items(&page["variants"]).to_vec();
    match (request.field("action"), variants.iter().position(|variant| variant["name"] == request.field("id"))) {
        ("add-variant", _) => {
            variants.push(json!({"name": request.field("name"), "weight": weight()?, "blocks": page["blocks"]}))
        }
        ("weigh-variant", Some(index)) => variants[index]["weight"] = weight()?.into(),
        (_, Some(index)) => drop(variants.remove(index)),
        (_, None) => return Err(Problem::unseen()),
    }
    Ok(Map::from_iter([("variants".to_owned(), variants.into())]))
}

fn at_variants_input(problem: Problem) -> Problem {
    let path = problem.field.clone().unwrap_or_default();
    match path.strip_prefix("variants[").and_then(|rest| rest.split_once("].")) {
        Some((_, input @ ("name" | "weight"))) => {
            Problem { detail: problem.detail.replacen(&*path, input, 1), ..problem }.at(input)
        }
        _ => problem,
    }
}

fn variants(draft: &Draft, may_edit: bool) -> Section {
    let weight = || Field::text("weight", "Share of viewers, in percent");
    let rows = items(&draft.record["variants"]).iter().map(|variant| {
        let (key, share) = (json!({"id": variant["name"]}), display_text(&variant["weight"]));
        let forms = [
            Form::on(&key, "weigh-variant", "Save").and(weight().value(&share)).collapsed("Change share"),
            Form::on(&key, "remove-variant", "Remove variant").confirmed("Remove"),
        ];
        let editor = format!("{}?variant={}", draft.address, escape(&display_text(&variant["name"])));
        Row::of(variant, &["name"], forms.into_iter().filter(|_| may_edit).collect())
            .and(format!("{share}%"))
            .leading_to(editor)
    });
    let add = Form::new("add-variant", "Add variant", vec![Field::text("name", "Name, in one word"), weight()]);
    let table = Table::new(&["Variant", "Share"]).or_else("Everyone gets the page itself.").with(rows);
    let buttons = vec![Link::new("See the results", &format!("{}/analytics", draft.address))];
    let section = Section::new("A/B test", table, Vec::from_iter(may_edit.then(|| add.collapsed("New variant"))));
    section
        .text("A variant starts as a copy of the page's blocks, and is shown to a share of its viewers.")
        .buttons(buttons)
}
