use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use clap::{Args, ValueEnum};

use super::print::Output;
use crate::scaffold::{self, Layout, Request, Shape};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ShapeName {
    /// Staff see the whole org's rows
    Org,
    /// Staff see all, and a party sees its own
    Party,
    /// Each member of staff sees their own
    Member,
    /// Each member of staff sees those shared with them
    Grants,
    /// Whoever sees a row's parent sees the row
    Child,
    /// Every member of every org reads it, and none writes it
    Shared,
}

#[derive(Args)]
pub struct Scaffold {
    /// Such as clinic.visits.
    table: String,

    #[arg(long, default_value = "org")]
    shape: ShapeName,

    /// For the party shape: its audience. A new one gets a table of its parties, and a role.
    #[arg(long, default_value = "customer")]
    audience: String,

    /// For the child shape: the parent. For a table that exists, its foreign key usually tells.
    #[arg(long, value_name = "TABLE")]
    parent: Option<String>,

    /// A column of a new table, as SQL writes it: "starts_at timestamptz not null". Repeat it for each.
    #[arg(long = "column", value_name = "SQL")]
    columns: Vec<String>,

    /// The column that holds the tenant.
    #[arg(long, default_value = "org_id", value_name = "NAME")]
    tenant_column: String,

    /// For a tenant column that is no uuid: each value is the slug of an org that exists already.
    #[arg(long)]
    match_slugs: bool,

    /// For the party and member shapes: the uuid column that holds the party or the member.
    #[arg(long, value_name = "NAME")]
    owner_column: Option<String>,

    /// The module's folder, which may have other tables already. By default, the schema's name.
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    #[command(flatten)]
    output: Output,

    /// With this, a table that is in the database already is adopted with its rows.
    #[arg(long, env = "ROWFENCE_MIGRATE_URL", hide_env_values = true)]
    migrate_url: Option<String>,
}

impl Scaffold {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let Self {
            table,
            shape,
            audience,
            parent,
            columns,
            tenant_column,
            match_slugs,
            owner_column,
            out,
            output,
            migrate_url,
        } = self;
        ensure!(parent.is_none() || shape == ShapeName::Child, "--parent is for --shape child");
        let layout = match shape {
            ShapeName::Org => Layout::Shape(Shape::Org),
            ShapeName::Party => Layout::Shape(Shape::Party),
            ShapeName::Member => Layout::Shape(Shape::Member),
            ShapeName::Grants => Layout::Shape(Shape::Grants),
            ShapeName::Child => Layout::Child(parent),
            ShapeName::Shared => Layout::Shared,
        };
        let request =
            Request { table, shape: Shape::Org, audience, columns, tenant_column, match_slugs, owner_column, out };
        let written = scaffold::write(&request, &layout, migrate_url.as_deref()).await?;

        let mut text: String = written.files.iter().map(|file| format!("Wrote {}\n", file.display())).collect();
        text.extend(written.problems.iter().map(|problem| format!("Note: {problem}\n")));
        let folder = written.files.first().and_then(|file| file.parent()?.parent()).unwrap_or(".".as_ref());
        text += &format!("Review them, then run: rowfence migrate --module {}", folder.display());
        output.finish(&serde_json::json!({"files": written.files, "problems": written.problems}), &text, true)
    }
}
