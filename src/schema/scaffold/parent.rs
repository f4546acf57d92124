//! The parent of a table in the child shape, as the module's files or the database describe it.

use anyhow::{Context, bail, ensure};

use super::plan::{Name, singular};
use super::{Project, split_name};
use crate::db::quote_literal;
use crate::schema::existing::{Table, names};

pub(super) struct Parent {
    pub table: String,
    /// The parent's org column, as SQL writes it.
    pub org: String,
    /// The child's columns that name it, and its own that they match.
    pub own_columns: Vec<Name>,
    pub columns: Vec<Name>,
    pub key_type: String,
    /// Whether a foreign key to it can include the org.
    pub has_org_in_key: bool,
    /// The audiences that read the parent.
    pub audiences: Vec<String>,
    /// The permissions of which a reader of the parent needs one.
    pub permissions: Vec<String>,
}

impl Parent {
    pub async fn find(project: &Project, child: Option<&Table>, named: Option<&str>) -> anyhow::Result<Self> {
        let (schema, name) = match (named, child) {
            (Some(named), _) => split_name(named)?,
            (None, Some(child)) => infer(project, child)?,
            (None, None) => bail!("the child shape needs --parent, such as --parent clinic.visits"),
        };
        let found = project.table(&schema, &name);
        let table = found.map_or_else(|| format!("{schema}.{name}"), |table| table.sql.clone());
        let mut parent = match (Self::from_files(&project.sql, &table), &project.client) {
            (Some(parent), _) => parent,
            (None, Some(client)) if found.is_some_and(|table| table.is_fenced) => {
                Self::from_database(client, &table).await?
            }
            _ => bail!("{table} is not behind the fence. Scaffold it first, or set ROWFENCE_MIGRATE_URL if it is"),
        };
        ensure!(!parent.permissions.is_empty(), "no permission opens {table} to staff, so it cannot be a parent");

        let name_in = |table: &Table, name: &String| Name { text: name.clone(), sql: table.quoted(name).to_owned() };
        if let Some(child) = child {
            let found = found.with_context(|| format!("{} has no foreign key to {table}", child.sql))?;
            let keys = child.foreign_keys.iter().filter(|key| key.parent == found.oid);
            let key = keys.min_by_key(|key| !is_required(child, &key.columns));
            let key = key.with_context(|| format!("{} has no foreign key to {table}", child.sql))?;
            let pairs =
                key.columns.iter().zip(&key.parent_columns).filter(|(_, other)| found.quoted(other) != parent.org);
            (parent.own_columns, parent.columns) =
                pairs.map(|(own, other)| (name_in(child, own), name_in(found, other))).unzip();
            return Ok(parent);
        }
        parent.own_columns = vec![Name::plain(&format!("{}_id", singular(&names::slug(&name))))];
        if let Some(found) = found {
            let key: Vec<_> = found.key_columns().iter().filter(|name| found.quoted(name) != parent.org).collect();
            let [key] = key[..] else { bail!("{table} needs a primary key of one column besides the org") };
            parent.columns = vec![name_in(found, key)];
            parent.key_type = found.column(key).map(|column| column.type_name.clone()).unwrap_or_default();
            parent.has_org_in_key = !found.is_fenced || found.key_columns().len() > 1;
        }
        Ok(parent)
    }

    fn new(table: &str, org: &str, audiences: Vec<String>, permissions: Vec<String>) -> Self {
        Self {
            table: table.to_owned(),
            org: org.to_owned(),
            own_columns: Vec::new(),
            columns: vec![Name::plain("id")],
            key_type: "uuid".to_owned(),
            has_org_in_key: true,
            audiences,
            permissions,
        }
    }

    /// Reads the policy that `scaffold` or `adopt` wrote for it.
    fn from_files(sql: &str, table: &str) -> Option<Self> {
        let policy = sql.split_once(&format!("create policy read on {table} for select to "))?.1.split_once(';')?.0;
        let (roles, rule) = policy.split_once("using (")?;
        let (org, check) = rule.split_once(" = (select ").filter(|(_, check)| check.contains("org_with"))?;
        let audiences = roles.split(',').filter_map(|role| role.trim().strip_prefix("rowfence_")).map(str::to_owned);
        let permissions = check.split('\'').skip(1).step_by(2).map(str::to_owned);
        Some(Self::new(table, org, audiences.collect(), permissions.collect()))
    }

    async fn from_database(client: &tokio_postgres::Client, table: &str) -> anyhow::Result<Self> {
        let query = "select quote_ident(org_column), array(table readers order by 1),
                       array(select distinct unnest(fence.permissions_for(relation::regclass, ('rowfence_' || name)::name, 'r')) from readers order by 1)
                     from fence.tables where relation = $1";
        let readers = "with readers as (select name from fence.audiences
                         where kind in ('staff', 'party') and has_any_column_privilege(read_role, $1::text, 'select'))";
        let row = client.query_opt(&format!("{readers} {query}"), &[&table]).await?;
        let row = row.with_context(|| format!("{table} belongs to no org, so it cannot be a parent"))?;
        Ok(Self::new(table, row.get(0), row.get(1), row.get(2)))
    }

    /// The call that gives the caller's org if they may read the parent.
    pub fn permission_check(&self) -> String {
        let function = if self.permissions.len() == 1 { "org_with" } else { "org_with_any" };
        format!(
            "fence.my_{function}({})",
            self.permissions.iter().map(|key| quote_literal(key)).collect::<Vec<_>>().join(", ")
        )
    }

    /// The condition that the parent `p` is that of the row `child`.
    pub fn condition(&self, child: &str) -> String {
        let pairs = self
            .columns
            .iter()
            .zip(&self.own_columns)
            .map(|(other, own)| format!("p.{} = {child}.{}", other.sql, own.sql));
        pairs.collect::<Vec<_>>().join(" and ")
    }

    /// The second to fourth arguments of `fence.declare_reference`.
    pub fn reference(&self) -> String {
        let array = |columns: &[Name]| names::array(&columns.iter().map(|name| name.text.clone()).collect::<Vec<_>>());
        format!("{}, {}, {}", array(&self.own_columns), quote_literal(&self.table), array(&self.columns))
    }
}

fn is_required(table: &Table, columns: &[String]) -> bool {
    columns.iter().all(|name| table.column(name).is_some_and(|column| column.not_null))
}

/// The one fenced table that the child refers to, or else the one that it must refer to.
fn infer(project: &Project, child: &Table) -> anyhow::Result<(String, String)> {
    let keys = child.foreign_keys.iter().filter_map(|key| Some((key, project.schema.as_ref()?.table(key.parent)?)));
    let is_fenced = |table: &Table| table.is_fenced && table.schema != "core" || project.declares(&table.sql);
    let fenced: Vec<_> = keys.filter(|(_, parent)| parent.oid != child.oid && is_fenced(parent)).collect();
    for must_be_required in [false, true] {
        let mut parents = fenced
            .iter()
            .filter(|(key, _)| !must_be_required || is_required(child, &key.columns))
            .map(|(_, parent)| parent);
        if let Some(first) = parents.next().filter(|first| parents.all(|other| other.oid == first.oid)) {
            return Ok((first.schema.clone(), first.name.clone()));
        }
    }
    ensure!(
        !fenced.is_empty(),
        "{} has no foreign key to a table behind the fence. Scaffold its parent first",
        child.sql
    );
    bail!("{} refers to several tables. Choose one with --parent", child.sql)
}
