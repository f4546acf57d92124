//! Writes a module's files for one table: plain SQL, to review and edit.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use askama::Template;
use serde::Deserialize;
use tokio_postgres::types::Json;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Shape {
    /// Staff see the whole org's rows
    Org,
    /// Staff see all, and a party sees its own
    Party,
    /// Each member of staff sees their own
    Member,
    /// Each member of staff sees those shared with them
    Grants,
}

#[derive(Debug, Clone, clap::Args)]
pub struct Request {
    /// Such as clinic.visits.
    pub table: String,

    #[arg(long, default_value = "org")]
    pub shape: Shape,

    /// For the party shape: its audience. A new one gets a table of its parties, and a role.
    #[arg(long, default_value = "customer")]
    pub audience: String,

    /// A column of a new table, as SQL writes it: "starts_at timestamptz not null". Repeat it for each.
    #[arg(long = "column", value_name = "SQL")]
    pub columns: Vec<String>,

    /// The column that holds the tenant.
    #[arg(long, default_value = "org_id", value_name = "NAME")]
    pub tenant_column: String,

    /// For a tenant column that is no uuid: each value is the slug of an org that exists already.
    #[arg(long)]
    pub match_slugs: bool,

    /// For the party and member shapes: the uuid column that holds the party or the member.
    #[arg(long, value_name = "NAME")]
    pub owner_column: Option<String>,

    /// The module's folder, which may have other tables already. By default, the schema's name.
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

/// A table that is in the database, as `existing.sql` describes it.
#[derive(Debug, Deserialize)]
struct Existing {
    key: Option<String>,
    key_type: Option<String>,
    key_has_default: bool,
    /// The table itself, and those that refer to it.
    tenant_holders: Vec<String>,
    tenant_type: Option<String>,
    owner_type: Option<String>,
    is_protected: bool,
    writable: Vec<String>,
    sequences: Vec<String>,
    /// The statements that put the org in each key, and in each foreign key to one.
    rekeying: Vec<String>,
    /// Each column that refers to a table, that table, and its column.
    references: Vec<(String, String, String)>,
    /// Foreign keys from tables that have no such tenant column.
    stranded: Vec<String>,
}

/// Everything that the templates need.
#[derive(Default)]
struct Plan {
    schema: String,
    name: String,
    one: String,
    org: String,
    key: String,
    key_type: String,
    owner: String,
    audience: String,
    is_party: bool,
    is_member: bool,
    is_grants: bool,
    matches_slugs: bool,
    definitions: Vec<String>,
    writable: String,
    existing: Option<Existing>,
    tenant_column: String,
}

#[derive(Template)]
#[template(path = "scaffold/table.sql", escape = "none")]
struct Migration<'a> {
    plan: &'a Plan,
}

#[derive(Template)]
#[template(path = "scaffold/access.sql", escape = "none")]
struct Access<'a> {
    plan: &'a Plan,
}

/// Gives the files that it wrote. With `url`, a table that is in that database is adopted.
pub async fn scaffold(request: &Request, url: Option<&str>) -> anyhow::Result<Vec<PathBuf>> {
    let (schema, name) =
        request.table.split_once('.').context("name the table with its schema, as in clinic.visits")?;
    let (is_party, is_member) = (request.shape == Shape::Party, request.shape == Shape::Member);
    let owner = request
        .owner_column
        .clone()
        .unwrap_or_else(|| format!("{}_id", if is_party { &request.audience } else { "member" }));
    for word in [schema, name, &request.audience, &request.tenant_column, &owner] {
        let is_plain = word.starts_with(|letter: char| letter.is_ascii_lowercase())
            && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        ensure!(is_plain && word.len() <= 40, "{word} must be up to 40 lowercase letters, digits and underscores");
    }
    let folder = request.out.clone().unwrap_or_else(|| if schema == "public" { name } else { schema }.into());
    let written_before: String = crate::migrate::Module::from_folder(&folder)
        .iter()
        .flat_map(|module| &module.definitions)
        .map(|file| &*file.text)
        .collect();
    ensure!(
        !written_before.contains(&format!("fence.protect('{}'", request.table)),
        "{} has {} already",
        folder.display(),
        request.table
    );

    let mut audiences = vec!["customer".to_owned(), "carrier".to_owned()];
    let mut existing: Option<Existing> = None;
    if let Some(url) = url {
        let client = crate::migrate::setup::connect_migrated(url).await?;
        client.batch_execute("set search_path = pg_catalog").await?;
        audiences =
            client.query_one("select array(select name from fence.audiences where kind = 'party')", &[]).await?.get(0);
        let taken = client.query_opt("select key from core.permissions where key = $1 || '.view'", &[&name]).await?;
        let row = client
            .query_opt(
                include_str!("../templates/scaffold/existing.sql"),
                &[&request.table, &request.tenant_column, &owner],
            )
            .await?;
        existing = row.map(|row| row.try_get::<_, Json<Existing>>(0)).transpose()?.map(|found| found.0);
        ensure!(
            !existing.as_ref().is_some_and(|found| found.is_protected),
            "{} is behind the fence already",
            request.table
        );
        ensure!(taken.is_none(), "another module has the permission {name}.view. Give the table another name");
    }

    let mut plan = Plan {
        owner,
        audience: request.audience.clone(),
        is_party,
        is_member,
        is_grants: request.shape == Shape::Grants,
        matches_slugs: request.match_slugs,
        tenant_column: request.tenant_column.clone(),
        ..Plan::new(schema, name, &request.tenant_column, &request.columns)?
    };
    if let Some(existing) = existing {
        ensure!(request.columns.is_empty(), "{} exists, so --column does not apply", request.table);
        plan.adopt(existing)?;
    }

    let mut written = Vec::new();
    if is_party
        && !audiences.contains(&plan.audience)
        && !written_before.contains(&format!("declare_audience('{}')", plan.audience))
    {
        ensure!(
            name != format!("{}s", plan.audience),
            "{name} is needed for the table of the audience's parties. Give the table another name"
        );
        let parties = Plan {
            audience: plan.audience.clone(),
            ..Plan::new(schema, &format!("{}s", plan.audience), "org_id", &[])?
        };
        written.extend(parties.write(&folder)?);
    }
    if !is_party {
        plan.audience.clear();
    }
    written.extend(plan.write(&folder)?);
    Ok(written)
}

impl Plan {
    fn new(schema: &str, name: &str, org: &str, columns: &[String]) -> anyhow::Result<Self> {
        let definitions =
            if columns.is_empty() { vec!["name varchar(200) not null".to_owned()] } else { columns.to_vec() };
        let mut writable = Vec::new();
        for definition in &definitions {
            let (column, rest) = definition
                .trim()
                .split_once(' ')
                .with_context(|| format!("--column needs a name and a type, unlike \"{definition}\""))?;
            let rest = rest.to_lowercase();
            ensure!(
                !["id", "created_at", "updated_at", org].contains(&column),
                "{column} is added for you. Leave that --column out"
            );
            ensure!(
                !["unique", "references", "primary key"].iter().any(|word| rest.contains(word)),
                "a key on {column} must include {org}. Leave it out here, and add it to the migration"
            );
            writable.extend((!rest.contains("generated")).then_some(column));
        }
        let one = name
            .strip_suffix("ies")
            .map_or_else(|| name.strip_suffix('s').unwrap_or(name).to_owned(), |stem| format!("{stem}y"));
        Ok(Self {
            schema: schema.to_owned(),
            name: name.to_owned(),
            one,
            org: org.to_owned(),
            key: "id".to_owned(),
            key_type: "uuid".to_owned(),
            writable: writable.join(", "),
            definitions,
            ..Self::default()
        })
    }

    fn adopt(&mut self, existing: Existing) -> anyhow::Result<()> {
        let table = self.table();
        let tenant_type = existing
            .tenant_type
            .as_ref()
            .with_context(|| format!("{table} has no column {}. Name it with --tenant-column", self.org))?;
        let Some((key, key_type)) = existing.key.clone().zip(existing.key_type.clone()) else {
            bail!("{table} needs a primary key of one column besides the tenant");
        };
        ensure!(
            existing.owner_type.as_ref().is_none_or(|kind| kind == "uuid") || !self.has_owner(),
            "{} is no uuid. Name a new column with --owner-column",
            self.owner
        );
        ensure!(
            existing.key_has_default,
            "a client never chooses a key, so {key} needs a default. Add an identity column as the primary key"
        );
        if let Some(foreign_key) = existing.stranded.first() {
            bail!(
                "{foreign_key} refers to {table} without the tenant. Give that table a column {} like it, or drop the foreign key",
                self.org
            );
        }
        if tenant_type != "uuid" {
            ensure!(
                self.org != "org_id",
                "org_id is no uuid. Rename it first, so that a new org_id can take its place"
            );
            "org_id".clone_into(&mut self.org);
        }
        let writable = existing.writable.iter().filter(|column| !self.has_owner() || **column != self.owner);
        self.writable = writable.cloned().collect::<Vec<_>>().join(", ");
        ensure!(!self.writable.is_empty(), "{table} has no column for a client to write");
        (self.key, self.key_type, self.existing) = (key, key_type, Some(existing));
        Ok(())
    }

    fn table(&self) -> String {
        format!("{}.{}", self.schema, self.name)
    }

    fn has_owner(&self) -> bool {
        self.is_party || self.is_member
    }

    fn owners(&self) -> &'static str {
        if self.is_party { "core.parties" } else { "core.members" }
    }

    /// The roles that read or write, with `suffix` on each.
    fn roles(&self, suffix: &str) -> String {
        let party = if self.is_party { format!(", rowfence_{}{suffix}", self.audience) } else { String::new() };
        format!("rowfence_staff{suffix}{party}")
    }

    /// Whether this is the table of a new audience's parties.
    fn lists_parties(&self) -> bool {
        !self.is_party && !self.audience.is_empty()
    }

    fn path(&self, portal: &str) -> String {
        format!("/{portal}/{}", self.name).replace("/public/", "/").replace('_', "-")
    }

    fn write(&self, folder: &Path) -> anyhow::Result<[PathBuf; 2]> {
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
        Ok([
            write(
                "migrations",
                &|number| format!("V{number:03}__{}.sql", self.name),
                Migration { plan: self }.render()?,
            )?,
            write("sql", &|number| format!("{number:02}_{}.sql", self.name), Access { plan: self }.render()?)?,
        ])
    }
}
