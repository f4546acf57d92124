//! `rowfence adopt`: reads a schema that was designed without the fence, and writes a module that fences it.
//!
//! `choices` resolves the flags, `links` finds what refers to what, `plan` gives each table a class and a
//! source for its org, `row_counts` counts rows, and `migration` and `access` write the SQL.

mod access;
mod choices;
mod links;
mod migration;
mod outside_writes;
mod personal;
mod plan;
mod rekey;
mod report;
mod routes;
mod row_counts;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::schema::existing::Schema;
use crate::schema::{BuiltIn, SqlModule};
use choices::Choices;
use plan::Plan;
pub use report::Report;

#[derive(Debug, Clone, clap::Args)]
pub struct Request {
    /// The schema. Every name is given as the catalog has it, with no SQL quotes.
    pub schema: String,

    /// The table that has one row for each tenant.
    #[arg(long, value_name = "TABLE")]
    pub tenant_table: String,

    /// A new folder for the module. Its name starts each path and permission.
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,

    /// Print the plan, and write nothing.
    #[arg(long)]
    pub dry_run: bool,

    /// A table that the members of every org may read, such as countries. Repeat it for each.
    #[arg(long, value_name = "TABLE")]
    pub shared: Vec<String>,

    /// A table to leave closed, though it reaches the tenant. Repeat it for each.
    #[arg(long, value_name = "TABLE")]
    pub closed: Vec<String>,

    /// The column refers to PARENT, which gives the row its org. With no PARENT, it refers to nothing.
    #[arg(long = "link", value_name = "TABLE.COLUMN=PARENT")]
    pub links: Vec<String>,

    /// A column to leave out of the routes and the audit log. Repeat it for each.
    #[arg(long = "secret", value_name = "TABLE.COLUMN")]
    pub secrets: Vec<String>,

    /// A column to serve, though it looks like a secret. Repeat it for each.
    #[arg(long = "not-secret", value_name = "TABLE.COLUMN")]
    pub not_secrets: Vec<String>,

    /// The old application's login, which goes on reaching every row. Repeat it for each.
    #[arg(long = "keep-login", value_name = "ROLE")]
    pub kept_logins: Vec<String>,
}

/// Changes nothing in the database. Writes the module, unless this is a dry run or a problem blocks it.
pub async fn adopt(request: &Request, url: &str, built_in: &BuiltIn) -> anyhow::Result<Report> {
    let module = routes::module_name(&request.out, built_in)?;
    ensure!(request.dry_run || is_unused(&request.out)?, "{} is not empty. Name a new folder", request.out.display());
    ensure!(
        !["core", "fence"].contains(&request.schema.as_str()),
        "Rowfence needs the schema name {} for itself",
        request.schema
    );

    let client = crate::db::connect(url).await?;
    client.batch_execute("begin isolation level repeatable read, read only; set local statement_timeout = 0").await?;
    let schema = Schema::describe(&client, &request.schema, None).await?;
    let schema = schema.with_context(|| format!("there is no schema {}", request.schema))?;
    let choices = Choices::resolve(request, &schema, &client).await?;
    let mut links = links::find(&schema, &choices);
    row_counts::drop_false_guesses(&client, &schema, &mut links).await?;

    let mut plan = Plan::new(&schema, &choices, links, &module, built_in);
    if !plan.is_blocked() {
        row_counts::count(&client, &mut plan).await?;
    }
    client.batch_execute("rollback").await?;

    let files = files(&mut plan)?;
    let mut report = Report::new(&plan, &request.out);
    if !request.dry_run && !plan.is_blocked() {
        report.files = write(&request.out, &files)?;
    }
    Ok(report)
}

fn is_unused(folder: &Path) -> anyhow::Result<bool> {
    match std::fs::read_dir(folder) {
        Ok(mut entries) => Ok(entries.next().is_none()),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(true),
        Err(error) => Err(error).with_context(|| format!("cannot use {} as a folder", folder.display())),
    }
}

/// Each file's path in the module, and its text. Adds to the plan's problems.
fn files(plan: &mut Plan) -> anyhow::Result<Vec<(String, String)>> {
    let mut files = migration::files(plan)?;
    files.extend(access::files(plan)?);
    files.extend(outside_writes::files(plan)?);
    Ok(files)
}

fn write(folder: &Path, files: &[(String, String)]) -> anyhow::Result<Vec<PathBuf>> {
    let mut written = Vec::new();
    for (name, text) in files {
        let path = folder.join(name);
        std::fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| std::fs::write(&path, text.trim().to_owned() + "\n"))
            .with_context(|| format!("cannot write {}", path.display()))?;
        written.push(path);
    }
    // Reads the module back, so that a file that `migrate` could not read fails now.
    SqlModule::read(folder)?;
    Ok(written)
}
