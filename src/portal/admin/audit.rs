//! The audit log, filtered by person, record, action and date.

use std::collections::{BTreeMap, BTreeSet};

use poem::http::StatusCode;
use serde_json::Value;

use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::history;
use crate::portal::page::{Link, Page, Section, display_text};
use crate::portal::request::{PageRequest, with_query};
use crate::portal::table::Table;
use crate::portal::workspace::Workspace;
use crate::web::readable;

const FILTERS: [&str; 8] = ["about", "q", "memberId", "entityType", "entityId", "action", "from", "until"];
/// Where an entry may name a member, a role or a team.
const ABOUT: [&str; 5] = ["entityId", "after.roleId", "before.roleId", "after.memberId", "before.memberId"];
/// The actions that every kind of record has.
const VERBS: [(&str, &str); 3] =
    [("create", "Anything created"), ("update", "Anything changed"), ("delete", "Anything deleted")];

pub async fn list(request: &PageRequest<'_>) -> Result<Page> {
    // The latest entries supply the choices, since to find them all would read the whole log.
    let latest = request.list("/audit?limit=1000&fields=memberId,actorName,action,entityType").await?;
    let catalog = request.portal.api.catalog();
    let logged = latest.iter().map(|entry| display_text(&entry["entityType"]));
    let kinds = catalog
        .resources
        .iter()
        .filter(|it| it.label_column.is_some())
        .map(|resource| resource.entity.clone())
        .chain(logged);
    let kinds: BTreeSet<_> = kinds.chain(["member_role", "team_member"].map(str::to_owned)).collect();

    let filter = |name: &str| match (name, request.parameter(name)) {
        (_, "") | ("about", _) => (String::new(), String::new()),
        ("from", day) => ("createdAt[gte]".to_owned(), day.to_owned()),
        ("until", day) => ("createdAt[lte]".to_owned(), format!("{day}T23:59:59.999999Z")),
        ("action", verb) if VERBS.iter().any(|(known, _)| *known == verb) => {
            ("action[in]".to_owned(), kinds.iter().map(|kind| format!("{kind}_{verb}")).collect::<Vec<_>>().join(","))
        }
        (_, value) => (name.to_owned(), value.to_owned()),
    };
    let about =
        ABOUT.iter().enumerate().map(|(n, field)| (format!("or[{n}][{field}]"), request.parameter("about").to_owned()));
    let target = with_query("/audit", FILTERS.map(filter).into_iter().chain(about));
    let (entries, table, error) = match request.page_in_order(&target, "").await {
        Err(problem) if problem.status == StatusCode::BAD_REQUEST => (Vec::new(), Table::default(), Some(problem)),
        page => page.map(|(entries, table)| (entries, table, None))?,
    };
    let mut rows = history::rows(request, &entries).await?;
    for (row, entry) in rows.iter_mut().zip(&entries).filter(|_| request.parameter("entityId").is_empty()) {
        // Only a UUID names one record by itself.
        let kind =
            |id: &str| entry["entityType"].as_str().filter(|_| id.parse::<uuid::Uuid>().is_err()).unwrap_or_default();
        let target = entry["entityId"]
            .as_str()
            .map(|id| with_query(&request.path, [("entityId", id), ("entityType", kind(id))]));
        row.links.extend(target.map(|target| Link::new("This record", &target)));
    }
    let filters = Some(filter_form(request, &latest, &kinds).await?);
    // A sentence has names that its entry holds as ids, and that a search of the log therefore misses.
    let (workspace, mut suggestions) = (Workspace::of(request), Vec::new());
    for source in ["memberId", "roleId", "teamId"].into_iter().filter_map(|field| workspace.target_of(None, field)) {
        let found = workspace.found_by_search(request, source).await.into_iter();
        let label = |name: &str| format!("{}: {name}", readable::words(&source.0.entity));
        suggestions.extend(
            found.map(|(id, name)| Link::new(&label(&name), &request.first_page(&[("q", ""), ("about", &id)]))),
        );
    }
    let table = Table { suggestions, filters, ..table }.headed(&history::HEADINGS).or_else("Nothing matches.");
    let lead = if request.parameter("entityId").is_empty() && request.parameter("about").is_empty() {
        ""
    } else {
        "These entries are about one record."
    };
    let mut page = Page::new("Audit log", lead, vec![Section::new("", table.with(rows), Vec::new())]);
    error.inspect(|problem| page.refuse(problem, &[]));
    Ok(page)
}

async fn filter_form(request: &PageRequest<'_>, latest: &[Value], kinds: &BTreeSet<String>) -> Result<Form> {
    let filled = |field: Field| {
        let value = request.parameter(&field.name).to_owned();
        field.value(value).optional()
    };
    let select =
        |name, label, choices: Vec<(String, String)>| filled(Field::select(name, label, choices).or_blank("Any"));
    let workspace = Workspace::of(request);
    let person = match workspace.target_of(None, "memberId") {
        Some(members) => workspace.pick_filter(request, filled(Field::text("memberId", "Person")), members).await?,
        None => {
            let actor =
                |entry: &Value| Some((display_text(&entry["actorName"]), entry["memberId"].as_str()?.to_owned()));
            let actors: BTreeSet<_> = latest.iter().filter_map(actor).collect();
            select("memberId", "Person", actors.into_iter().map(|(name, id)| (id, name)).collect())
        }
    };
    let asked = Some(request.parameter("action").to_owned())
        .filter(|it| !it.is_empty() && VERBS.iter().all(|verb| verb.0 != it));
    let actions = latest.iter().map(|entry| display_text(&entry["action"])).chain(asked);
    let actions: BTreeMap<_, _> = actions.map(|action| (action.clone(), readable::words(&action))).collect();
    let actions = VERBS.into_iter().map(|(verb, label)| (verb.to_owned(), label.to_owned())).chain(actions);

    let mut form = request.search_form();
    form.fields.extend([
        person,
        select(
            "entityType",
            "Kind of record",
            kinds.iter().map(|kind| (kind.clone(), readable::words(kind).replace("Api ", "API "))).collect(),
        ),
        select("action", "Action", actions.collect()),
        filled(Field::of_kind("date", "from", "From")),
        filled(Field::of_kind("date", "until", "Until")),
        filled(Field::hidden("entityId", "")),
        filled(Field::hidden("about", "")),
    ]);
    form.cancel =
        FILTERS.iter().any(|name| !request.parameter(name).is_empty()).then(|| Link::new("Clear", &request.path));
    Ok(form)
}
