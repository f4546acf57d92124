//! All that the two templates need to know of a table. A name is as SQL writes it, unless it says otherwise.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use askama::Template;

use super::existing::{Adoption, OrgSource};
use super::parent::Parent;
use super::{Project, Request, Shape};
use crate::db::{quote_identifier, quote_literal};
use crate::schema::existing::{Schema, Table, names};

pub(super) struct Plan {
    pub shape: Shape,
    pub schema: String,
    pub table: String,
    /// The table's name with no schema.
    pub alias: String,
    /// The table's name in lowercase ASCII, and the same in the singular.
    pub slug: String,
    pub one: String,
    /// What its permissions and its paths start with.
    pub permission: String,
    pub route: String,
    pub org: Name,
    pub key: Vec<String>,
    pub key_type: String,
    pub owner: Name,
    /// Empty unless a party owns each row, or each row is a party.
    pub audience: String,
    pub parent: Option<Parent>,
    /// The columns of a new table.
    pub definitions: Vec<String>,
    pub insertable: Vec<String>,
    pub updatable: Vec<String>,
    /// Those of the columns above that no party may insert, and those that none may update.
    staff_inserts: Vec<String>,
    staff_updates: Vec<String>,
    pub existing: Option<Adoption>,
}

/// A column's name as the catalog has it, and as SQL writes it.
#[derive(Clone)]
pub(super) struct Name {
    pub text: String,
    pub sql: String,
}

impl Name {
    pub fn plain(name: &str) -> Self {
        Self { text: name.to_owned(), sql: name.to_owned() }
    }

    fn in_table(table: &Table, name: &str) -> anyhow::Result<Self> {
        match table.column(name) {
            Some(column) => Ok(Self { text: column.name.clone(), sql: column.sql.clone() }),
            None => require_plain(name).map(|()| Self::plain(name)),
        }
    }
}

#[derive(Template)]
#[template(path = "scaffold/table.sql", escape = "none")]
struct NewTable<'a> {
    plan: &'a Plan,
}

#[derive(Template)]
#[template(path = "scaffold/existing_table.sql", escape = "none")]
struct ExistingTable<'a> {
    plan: &'a Plan,
    existing: &'a Adoption,
}

#[derive(Template)]
#[template(path = "scaffold/access.sql", escape = "none")]
struct Access<'a> {
    plan: &'a Plan,
}

#[derive(Template)]
#[template(path = "scaffold/shared.sql", escape = "none")]
struct SharedAccess<'a> {
    plan: &'a Plan,
}

fn require_plain(word: &str) -> anyhow::Result<()> {
    let is_plain = word.starts_with(|letter: char| letter.is_ascii_lowercase())
        && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    ensure!(is_plain && word.len() <= 40, "{word} must be up to 40 lowercase letters, digits and underscores");
    Ok(())
}

pub(super) fn singular(slug: &str) -> String {
    slug.strip_suffix("ies")
        .map_or_else(|| slug.strip_suffix('s').unwrap_or(slug).to_owned(), |stem| format!("{stem}y"))
}

fn owner_column(request: &Request) -> String {
    let owner = if request.shape == Shape::Party { &request.audience } else { "member" };
    request.owner_column.clone().unwrap_or_else(|| format!("{owner}_id"))
}

impl Plan {
    fn named(schema: &str, slug: &str, shape: Shape) -> Self {
        let folder = if schema == "public" { String::new() } else { format!("/{}", names::slug(schema)) };
        Self {
            shape,
            schema: schema.to_owned(),
            table: format!("{schema}.{slug}"),
            alias: slug.to_owned(),
            slug: slug.to_owned(),
            one: singular(slug),
            permission: slug.to_owned(),
            route: folder,
            org: Name::plain("org_id"),
            key: vec!["id".to_owned()],
            key_type: "uuid".to_owned(),
            owner: Name::plain("member_id"),
            audience: String::new(),
            parent: None,
            definitions: vec!["name varchar(200) not null".to_owned()],
            insertable: vec!["name".to_owned()],
            updatable: vec!["name".to_owned()],
            staff_inserts: Vec::new(),
            staff_updates: Vec::new(),
            existing: None,
        }
    }

    pub fn for_new(schema: &str, name: &str, request: &Request) -> anyhow::Result<Self> {
        let (org, owner) = (&request.tenant_column, owner_column(request));
        [schema, name, &request.audience, org, &owner].into_iter().try_for_each(require_plain)?;
        let mut plan =
            Self { org: Name::plain(org), owner: Name::plain(&owner), ..Self::named(schema, name, request.shape) };
        if plan.is_party() {
            plan.audience.clone_from(&request.audience);
        }
        if request.columns.is_empty() {
            return Ok(plan);
        }
        plan.insertable.clear();
        for definition in &request.columns {
            let (column, rest) = (definition.trim().split_once(' '))
                .with_context(|| format!("--column needs a name and a type, unlike \"{definition}\""))?;
            let rest = rest.to_lowercase();
            let is_added =
                ["id", "created_at", "updated_at", org].contains(&column) || plan.has_owner() && column == owner;
            ensure!(!is_added, "{column} is added for you. Leave that --column out");
            ensure!(
                request.shape == Shape::Shared
                    || !["unique", "references", "primary key"].iter().any(|word| rest.contains(word)),
                "a key on {column} must include {org}. Leave it out here, and add it to the migration"
            );
            plan.insertable.extend((!rest.contains("generated")).then(|| column.to_owned()));
        }
        plan.updatable.clone_from(&plan.insertable);
        plan.definitions.clone_from(&request.columns);
        Ok(plan)
    }

    /// `existing::bring_in` does the rest.
    pub fn for_existing(request: &Request, project: &Project, table: &Table) -> anyhow::Result<Self> {
        ensure!(!table.is_fenced, "{} is behind the fence already", request.table);
        ensure!(request.columns.is_empty(), "{} exists, so --column does not apply", request.table);
        require_plain(&request.audience)?;
        let schema = project.schema.as_ref().map_or(&table.schema, |schema| &schema.sql);
        let mut plan = Self {
            schema: schema.clone(),
            table: table.sql.clone(),
            alias: table.sql[schema.len() + 1..].to_owned(),
            org: Name::in_table(table, &request.tenant_column).unwrap_or_else(|_| Name::plain("org_id")),
            owner: Name::in_table(table, &owner_column(request))?,
            ..Self::named(&table.schema, &names::slug(&table.name), request.shape)
        };
        if plan.is_party() {
            plan.audience.clone_from(&request.audience);
        }
        Ok(plan)
    }

    /// The table that lists a new audience's parties.
    pub fn for_its_parties(&self) -> Self {
        let slug = format!("{}s", self.audience);
        Self {
            audience: self.audience.clone(),
            route: self.route.clone(),
            ..Self::named(&self.schema, &slug, Shape::Org)
        }
    }

    pub fn set_parent(&mut self, parent: Parent, existing: Option<&Table>) -> anyhow::Result<()> {
        if existing.is_none() {
            let column = &parent.own_columns[0].sql;
            ensure!(!self.insertable.contains(column), "{column} is added for you. Leave that --column out");
            self.insertable.insert(0, column.clone());
            self.updatable.insert(0, column.clone());
        }
        self.parent = Some(parent);
        Ok(())
    }

    /// For a table that cannot be renamed, and whose name another module uses.
    pub fn prefix_with(&mut self, module: &str) {
        self.permission = format!("{module}.{}", self.slug);
        self.slug = format!("{module}_{}", self.slug);
    }

    /// A party that could write such a column could show its row to someone else, or hide it.
    pub fn withhold_from_parties(&mut self, audiences: &[String], existing: Option<&Table>, schema: Option<&Schema>) {
        let nouns = audiences.iter().map(String::as_str).chain(["party", "member", "team", "owner", &self.audience]);
        let names: Vec<_> = nouns.map(|noun| format!("{noun}id")).collect();
        let refers_to_holder = |column: &String| {
            existing.zip(schema).is_some_and(|(table, schema)| {
                let mut keys =
                    table.foreign_keys.iter().filter(|key| key.columns.iter().any(|name| table.quoted(name) == column));
                keys.any(|key| schema.table(key.parent).is_some_and(|parent| parent.schema == "core"))
            })
        };
        let parent_columns: Vec<_> =
            self.parent.iter().flat_map(|parent| &parent.own_columns).map(|name| &name.sql).collect();
        // A state starts from its default, and staff or an action move it on.
        let is_state = |column: &String| {
            let is_defined =
                |definition: &String| definition.starts_with(&format!("{column} ")) && definition.contains(" default ");
            let mut own = existing.iter().flat_map(|table| &table.columns);
            ["status", "state", "stage"].iter().any(|word| names::words(column).last().is_some_and(|last| last == word))
                && (self.definitions.iter().any(is_defined)
                    || own.any(|own| own.sql == *column && own.default.is_some()))
        };
        let decides_sight = |column: &&String| {
            names.contains(&names::words(column).concat()) || refers_to_holder(column) || is_state(column)
        };
        self.staff_inserts = self
            .insertable
            .iter()
            .filter(decides_sight)
            .filter(|name| !parent_columns.contains(name))
            .cloned()
            .collect();
        self.staff_updates = self
            .updatable
            .iter()
            .filter(|name| decides_sight(name) || parent_columns.contains(name))
            .cloned()
            .collect();
    }

    pub fn is_party(&self) -> bool {
        self.shape == Shape::Party
    }

    pub fn is_member(&self) -> bool {
        self.shape == Shape::Member
    }

    pub fn is_grants(&self) -> bool {
        self.shape == Shape::Grants
    }

    pub fn is_shared(&self) -> bool {
        self.shape == Shape::Shared
    }

    pub fn has_owner(&self) -> bool {
        self.is_party() || self.is_member()
    }

    fn owners(&self) -> &'static str {
        if self.is_party() { "core.parties" } else { "core.members" }
    }

    /// Whether this is the table of a new audience's parties.
    fn lists_parties(&self) -> bool {
        !self.is_party() && !self.audience.is_empty()
    }

    /// The party audiences that it serves.
    fn parties(&self) -> Vec<&str> {
        match &self.parent {
            Some(parent) => {
                parent.audiences.iter().map(String::as_str).filter(|audience| *audience != "staff").collect()
            }
            None => self.is_party().then_some(&*self.audience).into_iter().collect(),
        }
    }

    /// The roles that read or write, with `suffix` on each.
    fn roles(&self, suffix: &str) -> String {
        let roles =
            std::iter::once("staff").chain(self.parties()).map(|audience| format!("rowfence_{audience}{suffix}"));
        roles.collect::<Vec<_>>().join(", ")
    }

    /// The privileges that every writer has, or with `staff_only` those that staff alone have.
    fn privileges(&self, staff_only: bool) -> Vec<String> {
        let has_parties = !self.parties().is_empty();
        let pick = |all: &[String], withheld: &[String]| -> Vec<String> {
            all.iter().filter(|name| (has_parties && withheld.contains(name)) == staff_only).cloned().collect()
        };
        let mut inserts = pick(&self.insertable, &self.staff_inserts);
        if staff_only && self.is_party() {
            inserts.insert(0, self.owner.sql.clone());
        } else if !staff_only && inserts.is_empty() {
            // An insert of defaults alone needs the privilege on some column.
            inserts.push(self.org.sql.clone());
        }
        let columns = [("insert", inserts), ("update", pick(&self.updatable, &self.staff_updates))];
        let columns = columns.into_iter().filter(|(_, names)| !names.is_empty());
        let mut privileges: Vec<_> =
            columns.map(|(verb, names)| format!("{verb} ({})", names::wrapped(names, 14))).collect();
        privileges.extend((!staff_only).then(|| "delete".to_owned()));
        privileges
    }

    pub fn staff_path(&self) -> String {
        format!("{}/{}", self.route, self.slug).replace('_', "-")
    }

    fn party_path(&self, audience: &str) -> String {
        format!("/{audience}-portal/{}", self.slug).replace('_', "-")
    }

    pub fn is_team(&self) -> bool {
        self.shape == Shape::Team
    }

    /// `fence.keep_grants` needs its column to have the usual name.
    fn grants_org(&self) -> &str {
        if self.is_team() { "org_id" } else { &self.org.sql }
    }

    fn grants_table(&self) -> String {
        format!("{}.{}_grants", self.schema, self.one)
    }

    /// What follows the table in its call of `fence.protect`.
    fn protect_arguments(&self) -> String {
        let org = (self.org.text != "org_id").then(|| format!("org_column => {}", quote_literal(&self.org.text)));
        let others = self.existing.iter().flat_map(|existing| existing.protect_arguments.clone());
        org.into_iter().chain(others).map(|argument| format!(", {argument}")).collect()
    }

    fn literal(&self, text: impl AsRef<str>) -> String {
        quote_literal(text.as_ref())
    }

    fn trigger_name(&self, column: &str) -> String {
        quote_identifier(&format!("seen_{column}"))
    }

    pub fn write(&self, folder: &Path) -> anyhow::Result<[PathBuf; 2]> {
        let write = |part: &str, name: &dyn Fn(usize) -> String, text: String| -> anyhow::Result<PathBuf> {
            let folder = folder.join(part);
            std::fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
            let numbers = std::fs::read_dir(&folder)?.flatten().filter_map(|entry| {
                entry.file_name().to_str()?.trim_start_matches('V').split('_').next()?.parse::<usize>().ok()
            });
            let path = folder.join(name(numbers.max().unwrap_or(0) + 1));
            std::fs::write(&path, text.trim().to_owned() + "\n")
                .with_context(|| format!("cannot write {}", path.display()))?;
            Ok(path)
        };
        let migration = match &self.existing {
            Some(existing) => ExistingTable { plan: self, existing }.render()?,
            None => NewTable { plan: self }.render()?,
        };
        let access =
            if self.is_shared() { SharedAccess { plan: self }.render()? } else { Access { plan: self }.render()? };
        // Files run in the order of their names, so a number is as wide as those that are there.
        let mut files = folder.join("sql").read_dir().into_iter().flatten().flatten();
        let width = if files.any(|file| file.file_name().to_string_lossy().starts_with("001_")) { 3 } else { 2 };
        Ok([
            write("migrations", &|number| format!("V{number:03}__{}.sql", self.slug), migration)?,
            write("sql", &|number| format!("{number:0width$}_{}.sql", self.slug), access)?,
        ])
    }
}
