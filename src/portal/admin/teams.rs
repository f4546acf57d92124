//! Teams: for those who oversee them all, and for a member's own.

use std::collections::HashSet;

use serde_json::Value;

use super::{offered, rename};
use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Link, Page, Section, allows, display_text, items, named};
use crate::portal::request::{PageRequest, escape};
use crate::portal::table::{Row, Table};

/// A larger team is given by its size.
const MAX_NAMED: usize = 5;

/// A few names, or how many there are.
fn people(staff: &[Value], ids: &Value) -> String {
    let count = items(ids).len();
    match (count, if count > MAX_NAMED { String::new() } else { named(staff, ids, "name") }) {
        (0, names) => names,
        (1, names) if names.is_empty() => "1 person".to_owned(),
        (count, names) if names.is_empty() => format!("{count} people"),
        (_, names) => names,
    }
}

fn link_to(request: &PageRequest, team: &Value) -> String {
    format!("{}?team={}", request.path, display_text(&team["id"]))
}

pub async fn page(request: &PageRequest<'_>) -> Result<Page> {
    if !request.parameter("team").is_empty() {
        return one(request, Link::new("Teams", &request.path)).await;
    }
    let (teams, table) = request.page_of("/teams?allowed=true", &["Team", "About", "Managers", "Members"]).await?;
    let staff = request.list("/teams/people").await?;
    let rows = teams.iter().map(|team| {
        let forms = [
            ("update", rename(team, "rename-team", "name")),
            ("delete", Form::on(team, "delete-team", "Delete team").confirmed("Delete")),
        ];
        Row::of(team, &["name", "description"], offered(team, forms))
            .and(people(&staff, &team["managerIds"]))
            .and(people(&staff, &team["memberIds"]))
            .leading_to(link_to(request, team))
    });
    let fields = vec![Field::text("name", "Name"), Field::text("description", "Description").optional()];
    let create =
        request.holds("teams.manage").then(|| Form::new("create-team", "Create team", fields).collapsed("New team"));
    let section = Section::new("", table.or_else("There are no teams yet.").with(rows), Vec::from_iter(create));
    Ok(Page::new("Teams", "", vec![section]))
}

/// Its forms list all of the staff, so each team has a page of its own.
pub async fn one(request: &PageRequest<'_>, back: Link) -> Result<Page> {
    let route = format!("/teams/{}", escape(request.parameter("team")));
    let team = request.get(&format!("{route}?allowed=true")).await?;
    let staff = request
        .list(&if allows(&team, "members") { format!("{route}/candidates") } else { "/teams/people".into() })
        .await?;
    let form = |action, button, label, field: &str| {
        let choice = Field::text("memberIds", label).with_choices("checkboxes", &staff, ["id", "name"], &team[field]);
        Form::on(&team, action, button).and(choice)
    };
    let forms = [
        ("members", form("set-members", "Save members", "Members", "memberIds").collapsed("Change members")),
        ("managers", form("set-managers", "Save managers", "Managers", "managerIds").collapsed("Change managers")),
    ];
    let places: HashSet<_> = ["memberIds", "managerIds", "showingIds"]
        .into_iter()
        .flat_map(|field| items(&team[field]).iter().map(move |id| (field, id)))
        .collect();
    let is_in = |person: &Value, field: &str| places.contains(&(field, &person["id"]));
    let rows = staff.iter().filter(|person| is_in(person, "memberIds")).map(|person| {
        let yes = |field| if is_in(person, field) { "Yes" } else { "" };
        Row::of(person, &["name"], Vec::new()).and(yes("managerIds")).and(yes("showingIds"))
    });
    let unnamed = match people(&[], &team["memberIds"]) {
        none if none.is_empty() => "Nobody is in it yet.".to_owned(),
        count => format!("It has {count}. Their names are not yours to see."),
    };
    let table = Table::new(&["Name", "Manager", "Shows their records"]).or_else(&unnamed).with(rows);
    let sections = vec![
        Section::new("", None, offered(&team, forms)),
        Section::new("People", table, Vec::new()),
        sight(request, &team),
    ];
    let sections = sections.into_iter().filter(|section| !section.title.is_empty() || !section.forms.is_empty());
    Ok(Page::new(display_text(&team["name"]), display_text(&team["description"]), sections.collect()).under(back))
}

/// Whether the managers see the members' records. That takes the team's setting, and each member's own consent.
fn sight(request: &PageRequest, team: &Value) -> Section {
    let (text, setting) = match team["managersSee"] == true {
        true => (
            "Its managers see the records of each member who agrees.",
            Form::on(team, "end-sight", "Stop it for everyone").confirmed("Stop this"),
        ),
        false => {
            ("Being a manager shows nobody's records.", Form::on(team, "allow-sight", "Let members show their records"))
        }
    };
    let consent = match items(&team["showingIds"]).contains(&request.membership["memberId"]) {
        true => Form::on(team, "stop-showing", "Stop showing my records"),
        false => Form::on(team, "show", "Show my records to the managers"),
    };
    Section::new("What managers see", None, offered(team, [("show", consent), ("update", setting)])).text(text)
}

/// The teams that the member is in, for their overview.
pub async fn own_teams(request: &PageRequest<'_>) -> Result<Option<Section>> {
    let Some(member) = request.membership["memberId"].as_str().filter(|_| request.membership["audience"] == "staff")
    else {
        return Ok(None);
    };
    let teams = request.list(&format!("/teams?limit=200&memberIds[contains]={member}")).await?;
    let rows = teams.iter().map(|team| {
        Row::of(team, &["name"], Vec::new()).and(people(&[], &team["memberIds"])).leading_to(link_to(request, team))
    });
    let table = Table { is_plain: true, ..Table::new(&["Team", "People"]) }.with(rows);
    Ok((!teams.is_empty()).then(|| Section::new("Your teams", table, Vec::new())))
}
