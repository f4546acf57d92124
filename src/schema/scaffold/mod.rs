//! Writes a module's files for one table: plain SQL, to review and edit.

mod existing;
mod parent;
mod plan;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use tokio_postgres::Client;

use crate::db::{quote_identifier, quote_literal};
use crate::schema::BuiltIn;
use crate::schema::existing::{Problem, Schema, Table};
use parent::Parent;
use plan::Plan;

/// Who sees a row.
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
    /// As grants, and a row can be shared with a team, whose managers can see what its members do
    Team,
    /// Whoever sees a row's parent sees the row
    Child,
    /// Every member of every org reads it, and none writes it
    Shared,
}

#[derive(Debug, Clone, clap::Args)]
pub struct Request {
    /// Such as clinic.visits.
    pub table: String,

    #[arg(long, default_value = "org")]
    pub shape: Shape,

    /// For the party shape: its audience. A new one gets a table of its parties, and a role.
    #[arg(long)]
    pub audience: String,

    /// For the child shape: the parent. For a table that exists, its foreign key usually tells.
    #[arg(long, value_name = "TABLE")]
    pub parent: Option<String>,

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

pub struct Written {
    pub files: Vec<PathBuf>,
    pub problems: Vec<Problem>,
}

/// What is there already: in the module's folder, and in the database if there is one.
struct Project {
    module: String,
    /// All of the module's sql folder.
    sql: String,
    client: Option<Client>,
    schema: Option<Schema>,
    party_audiences: Vec<String>,
}

/// With `url`, a table that is in that database is adopted.
pub async fn scaffold(request: &Request, url: Option<&str>, built_in: &BuiltIn) -> anyhow::Result<Written> {
    ensure!(request.parent.is_none() || request.shape == Shape::Child, "--parent is for --shape child");
    let (schema, name) = split_name(&request.table)?;
    let folder = request.out.clone().unwrap_or_else(|| {
        crate::schema::existing::names::slug(if schema == "public" { &name } else { &schema }).into()
    });
    let project = Project::read(&folder, &schema, request, url, built_in).await?;
    let existing = project.table(&schema, &name);
    let mut plan = match existing {
        Some(table) => Plan::for_existing(request, &project, table)?,
        None => Plan::for_new(&schema, &name, request)?,
    };
    ensure!(!project.declares(&plan.table), "{} has {} already", folder.display(), request.table);
    if request.shape == Shape::Child {
        plan.set_parent(Parent::find(&project, existing, request.parent.as_deref()).await?, existing)?;
    }
    if project.has_name(&plan).await? {
        ensure!(
            existing.is_some(),
            "another module has the permission {}.view, or its route. Give the table another name",
            plan.permission
        );
        plan.prefix_with(&project.module);
    }
    let problems = match existing {
        Some(table) => existing::bring_in(&mut plan, request, &project, table).await?,
        None => Vec::new(),
    };
    plan.withhold_from_parties(&project.party_audiences, existing, project.schema.as_ref());

    let mut files = Vec::new();
    let audience = &request.audience;
    if plan.is_party()
        && !project.party_audiences.contains(audience)
        && !project.sql.contains(&format!("declare_audience('{audience}')"))
    {
        ensure!(
            name != format!("{audience}s"),
            "{name} is needed for the table of the audience's parties. Give the table another name"
        );
        files.extend(plan.for_its_parties().write(&folder)?);
    }
    files.extend(plan.write(&folder)?);
    Ok(Written { files, problems })
}

/// Either part may have SQL's quotes around it.
fn split_name(text: &str) -> anyhow::Result<(String, String)> {
    let (schema, name) =
        text.split_once('.').with_context(|| format!("name {text} with its schema, as in clinic.visits"))?;
    let unquoted = |part: &str| match part.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => part.to_owned(),
    };
    Ok((unquoted(schema), unquoted(name)))
}

impl Project {
    async fn read(
        folder: &std::path::Path,
        schema: &str,
        request: &Request,
        url: Option<&str>,
        built_in: &BuiltIn,
    ) -> anyhow::Result<Self> {
        let files = built_in.read_folder(folder).into_iter().flat_map(|module| module.definitions);
        let mut project = Self {
            module: crate::schema::existing::names::slug(
                &std::path::absolute(folder)?.file_name().unwrap_or_default().to_string_lossy(),
            ),
            sql: files.map(|file| file.text).collect(),
            client: None,
            schema: None,
            party_audiences: built_in.party_audiences(),
        };
        let Some(url) = url else { return Ok(project) };
        let client = crate::schema::migrate::setup::connect_migrated(url).await?;
        let declared = client.query("select name from fence.audiences where kind = 'party'", &[]).await?;
        project.party_audiences.extend(declared.iter().map(|row| row.get(0)));
        let parent = request.parent.as_deref().map(split_name).transpose()?;
        let parent_sql =
            parent.as_ref().map(|(schema, name)| format!("{}.{}", quote_identifier(schema), quote_identifier(name)));
        project.schema = Schema::describe(&client, schema, parent_sql.as_deref()).await?;
        // A new table's schema may be new too.
        if let (None, Some((parent_schema, _))) = (&project.schema, &parent) {
            project.schema = Schema::describe(&client, parent_schema, None).await?;
        }
        project.client = Some(client);
        Ok(project)
    }

    fn table(&self, schema: &str, name: &str) -> Option<&Table> {
        self.schema.iter().flat_map(|schema| &schema.tables).find(|table| table.schema == schema && table.name == name)
    }

    /// Whether the module's files put this table behind the fence.
    fn declares(&self, table: &str) -> bool {
        ["protect", "share"].iter().any(|call| self.sql.contains(&format!("fence.{call}({}", quote_literal(table))))
    }

    /// Whether another table has the permissions or the route that this one would get.
    async fn has_name(&self, plan: &Plan) -> anyhow::Result<bool> {
        let (key, path) = (format!("{}.create", plan.permission), plan.staff_path());
        let query = "select exists (select from core.permissions where key = $1) or exists (select from fence.resources where path = $2)";
        let is_in_database = match &self.client {
            Some(client) => client.query_one(query, &[&key, &path]).await?.get(0),
            None => false,
        };
        Ok(is_in_database || self.sql.contains(&format!("'{key}'")))
    }
}
