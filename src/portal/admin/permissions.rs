//! Permissions and roles as people choose among them.

use serde_json::Value;

use crate::error::Result;
use crate::portal::form::Field;
use crate::portal::page::{display_text, items};
use crate::portal::request::PageRequest;
use crate::portal::table::{Cell, Row};
use crate::web::readable;

/// Each permission that the caller may know of, by module and then by key.
pub async fn catalogue(request: &PageRequest<'_>) -> Result<Vec<Value>> {
    request.list("/permissions?sort=module,key").await
}

pub fn suits(permission: &Value, audience: &Value) -> bool {
    items(&permission["audiences"]).iter().any(|own| own == audience || own == "party")
}

/// Such as "Freight: invoices".
fn group_of(permission: &Value) -> String {
    let (module, key) = (display_text(&permission["module"]), display_text(&permission["key"]));
    match key.split('.').next().unwrap_or_default() {
        subject if module == "core" || subject == module => readable::words(subject),
        subject => format!("{}: {}", readable::words(&module), subject.replace('_', " ")),
    }
}

/// A row for each permission with the cells that `more` gives, under a row for its group.
pub fn grouped_rows<'a>(
    permissions: impl IntoIterator<Item = &'a Value>,
    more: impl Fn(&Value) -> Vec<Cell>,
) -> Vec<Row> {
    let (mut rows, mut group) = (Vec::new(), String::new());
    for permission in permissions {
        if group != group_of(permission) {
            group = group_of(permission);
            rows.push(Row::group(&group));
        }
        let what = Cell::of(permission, "description").note(display_text(&permission["key"]));
        rows.push(Row::new([what].into_iter().chain(more(permission))));
    }
    rows
}

/// Those that the caller could give to this audience.
pub fn permission_choice(request: &PageRequest, catalogue: &[Value], audience: &Value, chosen: &Value) -> Field {
    let givable = catalogue.iter().filter(|it| suits(it, audience) && request.holds(&display_text(&it["key"])));
    let givable: Vec<_> = givable.collect();
    let mut field = Field::text("permissions", "Permissions").with_choices(
        "checkboxes",
        givable.clone(),
        ["key", "description"],
        chosen,
    );
    for (place, choice) in field.choices.iter_mut().enumerate() {
        let group = group_of(givable[place]);
        choice.note.clone_from(&choice.value);
        choice.group = (place == 0 || group != group_of(givable[place - 1])).then_some(group);
    }
    field
}

/// Those that the caller could give to this audience.
pub fn role_choice(request: &PageRequest, roles: &[Value], audience: &Value, chosen: &Value) -> Field {
    let names_owners = request.me["isSuperAdmin"] == true || super::is_owner(request);
    let is_givable = |role: &&Value| {
        role["audience"] == *audience
            && items(&role["permissions"]).iter().all(|key| request.holds(&display_text(key)))
            && (names_owners || role["name"] != "owner")
    };
    Field::text("roleIds", "Roles").with_choices(
        "checkboxes",
        roles.iter().filter(is_givable),
        ["id", "displayName"],
        chosen,
    )
}

/// The audiences of these roles, with staff first.
pub fn audiences(roles: &[Value]) -> Vec<Value> {
    let mut names: Vec<_> = roles.iter().map(|role| display_text(&role["audience"])).collect();
    names.sort_by_key(|name| (name != "staff", name.clone()));
    names.dedup();
    names.into_iter().map(Value::String).collect()
}
