//! The command's flags, with each name found in the catalog.

use anyhow::{Context, anyhow, bail, ensure};
use tokio_postgres::Client;

use super::Request;
use crate::schema::existing::{Column, Oid, Schema, Table, columns};

pub(super) struct Choices {
    pub tenant: Oid,
    pub shared: Vec<Oid>,
    pub closed: Vec<Oid>,
    pub links: Vec<StatedLink>,
    secrets: Vec<(Oid, String)>,
    not_secrets: Vec<(Oid, String)>,
    pub kept_logins: Vec<KeptLogin>,
}

pub(super) struct StatedLink {
    pub table: Oid,
    pub column: String,
    /// None says that the column refers to nothing.
    pub parent: Option<Oid>,
}

pub(super) struct KeptLogin {
    pub name: String,
    pub sql: String,
    /// Itself and the roles whose grants it has, as SQL writes them.
    pub roles: Vec<String>,
}

impl Choices {
    pub async fn resolve(request: &Request, schema: &Schema, client: &Client) -> anyhow::Result<Self> {
        let table = |name: &str| find_table(schema, name).map(|table| table.oid);
        let column = |name: &str| find_column(schema, name).map(|(table, column)| (table.oid, column.name.clone()));
        let mut choices = Self {
            tenant: table(&request.tenant_table).context("--tenant-table")?,
            shared: each(&request.shared, table).context("--shared")?,
            closed: each(&request.closed, table).context("--closed")?,
            links: each(&request.links, |text| find_link(schema, text)).context("--link")?,
            secrets: each(&request.secrets, column).context("--secret")?,
            not_secrets: each(&request.not_secrets, column).context("--not-secret")?,
            kept_logins: Vec::new(),
        };
        for table in &schema.tables {
            let classes =
                [choices.tenant == table.oid, choices.shared.contains(&table.oid), choices.closed.contains(&table.oid)];
            ensure!(
                classes.into_iter().filter(|is_named| *is_named).count() < 2,
                "{} can be only one of --tenant-table, --shared and --closed",
                table.name
            );
        }
        for name in request.kept_logins.iter().flat_map(|names| names.split(',')) {
            if choices.kept_logins.iter().all(|login| login.name != name) {
                choices.kept_logins.push(find_login(client, name).await.context("--keep-login")?);
            }
        }
        Ok(choices)
    }

    pub fn is_secret(&self, table: &Table, column: &Column) -> bool {
        let mut sources = column.computed_from.iter().filter_map(|name| table.column(name));
        let is_suspect = columns::looks_secret(table, column) || sources.any(|source| self.is_secret(table, source));
        self.secrets.contains(&(table.oid, column.name.clone())) || is_suspect && !self.is_cleared(table, column)
    }

    /// Whether `--not-secret` names it.
    pub fn is_cleared(&self, table: &Table, column: &Column) -> bool {
        self.not_secrets.contains(&(table.oid, column.name.clone()))
    }
}

/// A value that names nothing as a whole may be a list with commas.
fn each<T>(values: &[String], find: impl Fn(&str) -> anyhow::Result<T>) -> anyhow::Result<Vec<T>> {
    let mut found = Vec::new();
    for value in values {
        match find(value) {
            Ok(one) => found.push(one),
            Err(_) => found.extend(value.split(',').map(|part| find(part.trim())).collect::<anyhow::Result<Vec<_>>>()?),
        }
    }
    Ok(found)
}

fn find_table<'a>(schema: &'a Schema, name: &str) -> anyhow::Result<&'a Table> {
    let own = || schema.tables.iter().filter(|table| table.schema == schema.name);
    let is_spelled = |table: &&Table| table.sql == name || table.sql == format!("{}.{name}", schema.sql);
    if let Some(table) = own().find(|table| table.name == name).or_else(|| own().find(is_spelled)) {
        return Ok(table);
    }
    if let Some(root) = own().find(|table| schema.parts(table).any(|part| part.name == name)) {
        bail!("{name} is a partition. Name its table, {}", root.name);
    }
    let plain = |name: &str| name.to_lowercase().trim_end_matches('s').to_owned();
    let hint = own().find(|table| plain(&table.name) == plain(name)).map(|table| format!(". Is it {}?", table.name));
    bail!("the schema {} has no table {name}{}", schema.name, hint.unwrap_or_default())
}

/// Either name may hold a dot, so each dot is tried.
fn find_column<'a>(schema: &'a Schema, text: &str) -> anyhow::Result<(&'a Table, &'a Column)> {
    let mut error = None;
    for (dot, _) in text.match_indices('.') {
        let name = &text[dot + 1..];
        match find_table(schema, &text[..dot]) {
            Ok(table) => match table.column(name).or_else(|| table.columns.iter().find(|column| column.sql == name)) {
                Some(column) => return Ok((table, column)),
                None => error = Some(anyhow!("{} has no column {name}", table.name)),
            },
            Err(no_table) => error = error.or(Some(no_table)),
        }
    }
    Err(error.unwrap_or_else(|| anyhow!("expected TABLE.COLUMN, and got {text}")))
}

fn find_link(schema: &Schema, text: &str) -> anyhow::Result<StatedLink> {
    let mut outcome = Err(anyhow!("expected TABLE.COLUMN=PARENT, and got {text}"));
    for (sign, _) in text.match_indices('=') {
        outcome = outcome.or_else(|_| link_between(schema, &text[..sign], &text[sign + 1..]));
    }
    outcome
}

fn link_between(schema: &Schema, column: &str, parent: &str) -> anyhow::Result<StatedLink> {
    let (table, column) = find_column(schema, column)?;
    let place = format!("{}.{}", table.name, column.name);
    let foreign_keys = || table.foreign_keys.iter().filter(|key| key.columns.contains(&column.name));
    let mut link = StatedLink { table: table.oid, column: column.name.clone(), parent: None };
    if parent.is_empty() {
        ensure!(foreign_keys().next().is_none(), "{place} has a foreign key. To leave its table out, use --closed");
        return Ok(link);
    }
    let parent = find_table(schema, parent)?;
    if foreign_keys().all(|key| key.parent != parent.oid) {
        let [key] = parent.key_columns() else { bail!("{} needs a primary key of one column", parent.name) };
        let key = parent.column(key).context("a key's column is missing")?;
        ensure!(
            key.family == column.family,
            "{place} is {}, and the key of {} is {}",
            column.type_name,
            parent.name,
            key.type_name
        );
    }
    link.parent = Some(parent.oid);
    Ok(link)
}

async fn find_login(client: &Client, name: &str) -> anyhow::Result<KeptLogin> {
    let query = "select quote_ident(rolname),
                   array(select quote_ident(rolname) from pg_roles held where pg_has_role(login.oid, held.oid, 'usage')),
                   exists (select from pg_roles ours where starts_with(rolname, 'rowfence_') and pg_has_role(ours.oid, login.oid, 'member'))
                 from pg_roles login where rolname = $1::text";
    let row = client.query_opt(query, &[&name]).await?.with_context(|| format!("there is no role {name}"))?;
    ensure!(!row.get::<_, bool>(2), "{name} cannot be kept: Rowfence's own roles could act as it");
    Ok(KeptLogin { name: name.to_owned(), sql: row.get(0), roles: row.get(1) })
}
