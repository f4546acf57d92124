//! Reads an org from a file, in one transaction.
//!
//! `COPY` cannot write to a table that has row security. So each table's rows are first staged as text, in a
//! temporary table, and then inserted under the fence.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::pin::pin;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use uuid::Uuid;
use zip::ZipArchive;

use super::parts::{self, Column, Part, SavedTable};
use super::{progress, warn};
use crate::db::quote_literal;

/// A table of this database, and the temporary table that has the file's rows for it.
struct Staged<'a> {
    part: &'a Part,
    columns: Vec<&'a Column>,
    table: String,
}

/// Gives the org's slug, and the number of rows in the file.
pub async fn import_org(client: &Client, path: &Path, new_slug: Option<&str>) -> anyhow::Result<(String, u64)> {
    let (mut zip, manifest) = parts::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let (org, slug) = (manifest.org_id, new_slug.unwrap_or(&manifest.org_slug));
    client.batch_execute("begin").await?;
    require_vacancy(client, org, slug).await?;
    let parts = parts::begin(client, org).await?;

    let mut all = Vec::new();
    for saved in &manifest.tables {
        let staged = Staged::new(&parts, saved, all.len())?;
        staged.load(client, saved, &mut zip).await.with_context(|| format!("cannot read {}", saved.relation))?;
        staged.require_own_rows(client, org).await?;
        progress(&format!("{}: {} rows", saved.relation, saved.rows));
        all.push(staged);
    }
    let orgs = &find(&all, "core.orgs").context("the file has no org")?.table;
    // A closed org gets its 30 days anew, or a server would erase it at once.
    let arrive = format!("update {orgs} set slug = $1, closed_at = case when closed_at is not null then now() end");
    client.execute(&arrive, &[&slug]).await?;
    let erased = match_users(client, &all).await?;

    progress("Inserting the rows, and checking their references.");
    insert(client, &all).await.map_err(explain)?;
    client.batch_execute("set local role rowfence_core").await?;
    let warnings = client.query(include_str!("after_import.sql"), &[&org, &(erased.len() as i64)]).await?;
    let finish = format!(
        "set local role rowfence_core; select core.begin_maintenance(fence.nobody());
         select core.seed_roles('{org}'); select core.derive_standings('{org}');
         select core.log_operation('org_import', 'org', '{org}', {}); select core.end_maintenance()",
        quote_literal(slug)
    );
    client.batch_execute(&finish).await?;
    for email in erased {
        progress("Erasing a user again, who was erased after this file was made.");
        client.batch_execute("set local role rowfence_owner").await?;
        client.execute("call core.erase_user($1, null, null)", &[&email]).await?;
    }
    client.batch_execute("commit").await?;
    warnings.iter().for_each(|row| warn(row.get(0)));
    Ok((slug.to_owned(), manifest.tables.iter().map(|table| table.rows).sum()))
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    let cause = error.downcast_ref::<tokio_postgres::Error>().and_then(|error| error.as_db_error());
    let advice = match cause.map(|cause| (cause.code(), cause.constraint())) {
        Some((_, Some("orgs_slug_form"))) => "a slug is lowercase letters and digits, with single hyphens between",
        Some((&SqlState::FOREIGN_KEY_VIOLATION, _)) => {
            "a row refers to one that is neither in the file nor here. Another org's rows, and those of a closed or \
             shared table, do not move with an org, so copy them first"
        }
        _ => return error,
    };
    error.context(advice)
}

async fn require_vacancy(client: &Client, org: Uuid, slug: &str) -> anyhow::Result<()> {
    let taken = "select id = $1, slug from core.orgs where id = $1 or slug = $2 order by 1 desc limit 1";
    match client.query_opt(taken, &[&org, &slug]).await?.map(|row| (row.get(0), row.get::<_, String>(1))) {
        Some((true, own)) => bail!("this org is here already. To restore it, run `rowfence erase-org {own}` first"),
        Some(_) => bail!("another org has the slug {slug}. Choose a new one with --slug"),
        None => Ok(()),
    }
}

fn find<'a>(all: &'a [Staged], relation: &str) -> Option<&'a Staged<'a>> {
    all.iter().find(|staged| staged.part.relation == relation)
}

impl<'a> Staged<'a> {
    /// Only names that this database has reach any SQL. A column that the file lacks takes its default.
    fn new(parts: &'a [Part], saved: &SavedTable, number: usize) -> anyhow::Result<Self> {
        let lacking = |what: &str| format!("this database lacks {what}. Migrate it with the other one's modules");
        let part = parts.iter().find(|part| part.relation == saved.relation);
        let part = part.with_context(|| lacking(&format!("the table {}", saved.relation)))?;
        let column = |name: &String| {
            let found = part.columns.iter().find(|column| column.name == *name);
            found.with_context(|| lacking(&format!("the column {name} of {}", saved.relation)))
        };
        let columns = saved.columns.iter().map(column).collect::<anyhow::Result<_>>()?;
        let name = if part.relation == "core.users" { "saved_users".to_owned() } else { format!("saved_{number}") };
        Ok(Self { part, columns, table: format!("pg_temp.{name}") })
    }

    fn list(&self, describe: impl Fn(&Column) -> String) -> String {
        self.columns.iter().map(|column| describe(column)).collect::<Vec<_>>().join(", ")
    }

    async fn load(&self, client: &Client, saved: &SavedTable, zip: &mut ZipArchive<File>) -> anyhow::Result<()> {
        create_temporary(client, &self.table, &self.list(|column| format!("{} text", column.name))).await?;
        let mut sink = pin!(client.copy_in(&format!("copy {} from stdin", self.table)).await?);
        let (mut entry, mut buffer) = (zip.by_name(&saved.entry)?, vec![0; 64 << 10]);
        while let length @ 1.. = entry.read(&mut buffer).context("the file is damaged")? {
            sink.send(Bytes::copy_from_slice(&buffer[..length])).await?;
        }
        let rows = sink.finish().await?;
        ensure!(rows == saved.rows, "the file has {rows} rows, and should have {}", saved.rows);
        Ok(())
    }

    async fn require_own_rows(&self, client: &Client, org: Uuid) -> anyhow::Result<()> {
        let Part { relation, owner_column, is_of_users, .. } = self.part;
        let foreign = format!("select from {} where {owner_column}::uuid is distinct from $1 limit 1", self.table);
        let is_own = *is_of_users || client.execute(&foreign, &[&org]).await? == 0;
        ensure!(is_own, "the file has a row of {relation} that is not its org's");
        Ok(())
    }

    /// Whatever the file says, it changes no account that is here already.
    fn insert(&self) -> String {
        let Part { relation, owner_column, is_of_users, .. } = self.part;
        let condition = match is_of_users {
            true => format!("{owner_column}::uuid in (select old_id from pg_temp.matched_users where fate = 'new')"),
            false => "true".to_owned(),
        };
        format!(
            "insert into {relation} ({}) overriding system value select {} from {} where {condition}",
            self.list(|column| column.name.clone()),
            self.list(|column| format!("{}::{}", column.name, column.cast)),
            self.table
        )
    }
}

/// Only the login itself may make a temporary table.
async fn create_temporary(client: &Client, table: &str, columns: &str) -> anyhow::Result<()> {
    let create = format!(
        "set local role none; create table {table} ({columns}) on commit drop;
         grant all on {table} to rowfence_core, rowfence_owner"
    );
    Ok(client.batch_execute(&create).await?)
}

/// Points the staged rows at this database's accounts. Gives the emails of those that it has erased.
async fn match_users(client: &Client, all: &[Staged<'_>]) -> anyhow::Result<Vec<String>> {
    create_temporary(client, "pg_temp.matched_users", "old_id uuid, email text, fate text, new_id uuid").await?;
    if find(all, "core.users").is_some() {
        client.batch_execute(concat!("set local role rowfence_core;", include_str!("match_users.sql"))).await?;
    }
    let emails = async |fate: &str| {
        let query = "select array(select email from pg_temp.matched_users where fate = $1 order by 1)";
        client.query_one(query, &[&fate]).await.map(|row| row.get::<_, Vec<String>>(0))
    };
    let clashes = emails("clash").await?;
    ensure!(
        clashes.is_empty(),
        "an account here has the email of a user in the file, and one of the two has not confirmed it: {}",
        clashes.join(", ")
    );

    if let Some(Staged { table, .. }) = find(all, "core.members") {
        let gone = "select old_id::text from pg_temp.matched_users where new_id is null";
        let remove = format!("update {table} set status = 'removed' where external_id is null and user_id in ({gone})");
        client.batch_execute(&remove).await?;
    }
    for Staged { part, columns, table } in all.iter().filter(|staged| !staged.part.is_of_users) {
        let is_actor = |column: &Column| part.relation == "core.audit_log" && column.name == "user_id";
        for column in columns.iter().filter(|column| column.is_user || is_actor(column)) {
            // An audit entry keeps the id of an account that is gone.
            let (name, id) = (&column.name, if column.is_user { "new_id" } else { "coalesce(new_id, old_id)" });
            let remap = format!(
                "update {table} t set {name} = (select {id} from pg_temp.matched_users where old_id::text = t.{name})
                 where {name} in (select old_id::text from pg_temp.matched_users where new_id is distinct from old_id)"
            );
            client.batch_execute(&remap).await?;
        }
    }
    Ok(emails("erased").await?)
}

async fn insert(client: &Client, all: &[Staged<'_>]) -> anyhow::Result<()> {
    let (fenced, global): (Vec<_>, Vec<_>) = all.iter().partition(|staged| staged.part.role == "rowfence_owner");
    let (accounts, rest): (Vec<_>, Vec<_>) = global.into_iter().partition(|staged| staged.part.is_of_users);
    let (logs, credentials): (Vec<_>, Vec<_>) =
        rest.into_iter().partition(|staged| staged.part.owner_column == "org_id");
    // The audit log is often the largest part, so it goes in before any lock is taken.
    insert_together(client, &logs).await?;
    insert_together(client, &accounts).await?;

    client.batch_execute("set local role rowfence_owner").await?;
    let mut resume = String::new();
    for staged in &fenced {
        let pause = "select fence.pause_triggers($1::text::regclass, 'insert')";
        resume += client.query_one(pause, &[&staged.part.relation]).await?.get(0);
    }
    insert_together(client, &fenced).await?;
    client.batch_execute(&resume).await?;
    for Staged { columns, table, .. } in &fenced {
        for (name, sequence) in columns.iter().filter_map(|column| Some((&column.name, column.sequence.as_ref()?))) {
            // A sequence that no column owns stays the login's when its table is adopted.
            let role =
                "select set_config('role', case when has_sequence_privilege('rowfence_owner', $1::text, 'update')
                                                  then 'rowfence_owner' else 'none' end, true)";
            client.execute(role, &[sequence]).await?;
            let advance = format!(
                "select setval($1::text::regclass, max({name}::numeric)::bigint) from {table}
                 having max({name}::numeric) >= (select last_value from {sequence})"
            );
            client.execute(&advance, &[sequence]).await?;
        }
    }
    insert_together(client, &credentials).await
}

/// One statement, so that foreign keys are checked only when every table has its rows.
async fn insert_together(client: &Client, tables: &[&Staged<'_>]) -> anyhow::Result<()> {
    let Some(first) = tables.first() else { return Ok(()) };
    let inserts: Vec<_> = (1..).zip(tables).map(|(n, staged)| format!("t{n} as ({})", staged.insert())).collect();
    Ok(client.batch_execute(&format!("set local role {}; with {} select", first.part.role, inserts.join(", "))).await?)
}
