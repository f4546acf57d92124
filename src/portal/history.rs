//! Entries of the audit log as sentences, with names in place of ids, and with each value before and after.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;

use super::page::{display_text, items};
use super::request::{PageRequest, any_of, with_query};
use super::table::{Cell, Row};
use super::workspace::{Workspace, label_of, noun, shortened, value_cell};
use crate::error::Result;
use crate::web::readable;

pub const HEADINGS: [&str; 2] = ["When", "What happened"];
const MAX_IDS: usize = 500;
const MAX_VALUE_LENGTH: usize = 300;
/// Of a longer list, only what came and went is shown.
const MAX_LISTED: usize = 6;
const STAMPS: [&str; 6] = ["id", "orgId", "createdAt", "updatedAt", "sha256", "userId"];

struct Reader {
    workspace: Workspace,
    /// By entity and id. Each is a name that the reader may read.
    names: HashMap<(String, String), String>,
}

pub async fn rows(request: &PageRequest<'_>, entries: &[Value]) -> Result<Vec<Row>> {
    let mut reader = Reader { workspace: Workspace::of(request), names: HashMap::new() };
    reader.find_names(request, entries).await?;
    let row = |entry: &Value| Row {
        changes: reader.changes(entry),
        shows_changes: (1..=3).contains(&items(&entry["changedFields"]).len()),
        ..Row::new([Cell::of(entry, "createdAt"), reader.sentence(entry).into()])
    };
    Ok(entries.iter().map(row).collect())
}

/// The record after the change, or as it was deleted. It is null for a reader who cannot see the record.
fn latest(entry: &Value) -> &Value {
    if entry["after"].is_null() { &entry["before"] } else { &entry["after"] }
}

/// The entity that an entry's id is of. A role that is given is logged under its member.
fn subject(entry: &Value) -> &str {
    match entry["entityType"].as_str().unwrap_or_default() {
        "member_role" => "member",
        "team_member" => "team",
        other => other,
    }
}

fn ids_in(value: &Value) -> impl Iterator<Item = String> {
    let all = if value.is_array() { items(value) } else { std::slice::from_ref(value) };
    all.iter().filter(|id| id.is_string() || id.is_number()).map(display_text)
}

impl Reader {
    /// The entity that a field of this entry's record refers to.
    fn referred(&self, entry: &Value, field: &str) -> Option<&str> {
        let own = self.workspace.resource_of(entry["entityType"].as_str()?, None);
        let target = self.workspace.target_of(own, field).map(|(resource, _)| resource.entity.as_str());
        target.filter(|_| !STAMPS.contains(&field))
    }

    async fn find_names(&mut self, request: &PageRequest<'_>, entries: &[Value]) -> Result<()> {
        let mut wanted = BTreeMap::<String, BTreeSet<String>>::new();
        for entry in entries {
            wanted.entry(subject(entry).to_owned()).or_default().extend(ids_in(&entry["entityId"]));
            for (field, value) in [&entry["before"], &entry["after"]].into_iter().filter_map(Value::as_object).flatten()
            {
                if let Some(entity) = self.referred(entry, field) {
                    wanted.entry(entity.to_owned()).or_default().extend(ids_in(value));
                }
            }
        }
        for (entity, ids) in wanted {
            let Some(resource) = self.workspace.resource_of(&entity, None) else { continue };
            let [key] = resource.key()[..] else { continue };
            // A refusal's entry may hold any text as its id, which the API would refuse with all the others.
            let mut ids: Vec<_> =
                ids.iter().filter(|id| id.len() <= 100 && key.kind.read_text(id).is_ok()).take(MAX_IDS).collect();
            if ids.is_empty() {
                continue;
            }
            let query = [(&*format!("{}[in]", key.name), &*any_of(&ids)), ("limit", "1000")];
            for record in request.list(&with_query(&resource.path, query)).await.unwrap_or_default() {
                let name = self.workspace.name_of(resource, &record);
                self.names.insert((entity.clone(), display_text(&record[&key.name])), name);
            }
            // What is gone still has its name in the log.
            ids.retain(|id| !self.names.contains_key(&(entity.clone(), (*id).clone())));
            if !ids.is_empty() {
                let query = [
                    ("entityType", &*entity),
                    ("entityId[in]", &any_of(&ids)),
                    (
                        "fields",
                        if entity == "role" { "entityId,entityName,before,after" } else { "entityId,entityName" },
                    ),
                    ("limit", "1000"),
                ];
                for earlier in request.list(&with_query("/audit", query)).await? {
                    if let Some(name) = latest(&earlier)["displayName"].as_str().or(earlier["entityName"].as_str()) {
                        self.names
                            .entry((entity.clone(), display_text(&earlier["entityId"])))
                            .or_insert(name.to_owned());
                    }
                }
            }
        }
        Ok(())
    }

    fn name(&self, entity: &str, id: &Value) -> Option<&String> {
        self.names.get(&(entity.to_owned(), display_text(id)))
    }

    /// Such as `the role “Billing”`, or `a role` if its name is not the reader's to know.
    fn thing(&self, entity: &str, name: Option<&str>) -> String {
        let noun = self
            .workspace
            .resource_of(entity, None)
            .map_or_else(|| readable::words(entity).to_lowercase(), noun)
            .replace("api key", "API key");
        match name {
            Some(name) if entity == "member" => name.to_owned(),
            Some(name) => format!("the {noun} “{}”", shortened(name, 100)),
            None if noun.starts_with(['a', 'e', 'i', 'o', 'A']) => format!("an {noun}"),
            None => format!("a {noun}"),
        }
    }

    fn sentence(&self, entry: &Value) -> String {
        let (entity, action, record) =
            (display_text(&entry["entityType"]), display_text(&entry["action"]), latest(entry));
        let own_name =
            self.name(subject(entry), &entry["entityId"]).map(String::as_str).or(entry["entityName"].as_str());
        let it = self.thing(subject(entry), own_name);
        let other =
            |entity: &str, field: &str| self.thing(entity, self.name(entity, &record[field]).map(String::as_str));
        let is_changed = |field: &str| items(&entry["changedFields"]).iter().any(|changed| changed == field);
        let state = |version: &str| readable::words(&display_text(&entry[version]["status"])).to_lowercase();
        let verb = action.strip_prefix(&format!("{entity}_")).unwrap_or(&action);
        let deed = match (&*entity, verb) {
            (_, "access_denied") if entity == "route" => "was refused a page".to_owned(),
            (_, "access_denied") => format!("was refused access to {it}"),
            ("member_role", "create") => format!("gave {it} {}", other("role", "roleId")),
            ("member_role", "delete") => format!("took {} from {it}", other("role", "roleId")),
            ("team_member", "create") if record["isManager"] == true => {
                format!("added {} to {it}, as a manager", other("member", "memberId"))
            }
            ("team_member", "create") => format!("added {} to {it}", other("member", "memberId")),
            ("team_member", "delete") => format!("took {} out of {it}", other("member", "memberId")),
            ("team_member", _) if is_changed("isManager") => {
                let rank = if record["isManager"] == true { "a manager" } else { "a plain member" };
                format!("made {} {rank} of {it}", other("member", "memberId"))
            }
            ("team_member", _) => format!("changed the place of {} in {it}", other("member", "memberId")),
            ("member", "create") => format!("added {it} to the org"),
            ("member", "update") if is_changed("status") => match &*state("after") {
                "active" => format!("restored {it}"),
                new => format!("{new} {it}"),
            },
            ("member", "update") if is_changed("permissions") => format!("changed the direct permissions of {it}"),
            (_, "update") if is_changed("status") => {
                format!("moved {it} from {} to {}", state("before"), state("after"))
            }
            (_, "update") => format!("changed {it}"),
            (_, "create" | "delete" | "restore" | "reprice" | "reschedule") => format!("{verb}d {it}"),
            (_, "publish" | "unpublish" | "amend" | "reopen") => format!("{verb}ed {it}"),
            _ => format!("took the step “{}” on {it}", readable::words(verb).to_lowercase()),
        };
        let detail =
            entry["detail"].as_str().map_or(String::new(), |detail| format!(": {}", detail.trim_end_matches('.')));
        format!("{} {deed}{detail}.", display_text(&entry["actorName"]))
    }

    fn changes(&self, entry: &Value) -> Vec<[String; 3]> {
        let fields: Vec<_> = match (&entry["changedFields"], latest(entry).as_object()) {
            (Value::Array(changed), _) => changed.iter().filter_map(Value::as_str).collect(),
            // The sentence says it all.
            _ if entry["entityType"] != subject(entry) => Vec::new(),
            (_, record) => {
                record.into_iter().flatten().map(|(field, _)| &**field).filter(|it| !STAMPS.contains(it)).collect()
            }
        };
        let change = |field: &str| {
            let (before, after) = (&entry["before"][field], &entry["after"][field]);
            let [was, is] = match items(before).len().max(items(after).len()) > MAX_LISTED
                && before.is_array()
                && after.is_array()
            {
                true => [(before, after), (after, before)].map(|(own, other)| {
                    let only: Value = items(own).iter().filter(|item| !items(other).contains(item)).cloned().collect();
                    let shared = items(own).len() - items(&only).len();
                    format!("{} and {shared} that stay", self.value(entry, field, &only))
                        .trim_start_matches(" and ")
                        .to_owned()
                }),
                false => [before, after].map(|value| self.value(entry, field, value)),
            };
            (!was.is_empty() || !is.is_empty()).then(|| [label_of(field), was, is])
        };
        fields.into_iter().filter_map(change).collect()
    }

    fn value(&self, entry: &Value, field: &str, value: &Value) -> String {
        let own = entry["entityType"].as_str().and_then(|entity| self.workspace.resource_of(entity, None));
        let is_id = |id: &String| id.parse::<uuid::Uuid>().is_ok();
        let text = match (self.referred(entry, field), own.and_then(|resource| resource.field(field))) {
            (Some(entity), _) => {
                let name =
                    |id: String| self.name(entity, &id.into()).cloned().unwrap_or_else(|| self.thing(entity, None));
                ids_in(value).map(name).collect::<Vec<_>>().join(", ")
            }
            // Whatever it names is not the reader's to see, so only its end tells one from another.
            _ if ids_in(value).any(|id| is_id(&id)) => {
                let end = |id: String| format!("…{}", id.get(id.len().saturating_sub(6)..).unwrap_or(&id));
                ids_in(value).map(end).collect::<Vec<_>>().join(", ")
            }
            (None, Some(field)) => value_cell(field, value).text,
            (None, None) => readable::cell(field, value),
        };
        shortened(&text, MAX_VALUE_LENGTH)
    }
}
