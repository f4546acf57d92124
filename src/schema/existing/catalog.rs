//! A schema as `schema.sql` describes it. A `sql` field holds a name as SQL writes it.

use std::collections::BTreeMap;

use anyhow::Context;
use serde::Deserialize;
use tokio_postgres::Client;
use tokio_postgres::types::Json;

pub type Oid = u32;

#[derive(Debug, Deserialize)]
pub struct Schema {
    pub name: String,
    pub sql: String,
    /// The migrating login.
    pub login: String,
    pub owner: String,
    /// Here and below: whether the migrating login has the rights of its owner.
    pub is_controlled: bool,
    pub public_may_create: bool,
    pub tables: Vec<Table>,
    /// Those of the whole database, like `routines`.
    pub relations: BTreeMap<Oid, Relation>,
    pub routines: BTreeMap<Oid, Routine>,
    /// The schema's types and functions, those of extensions too.
    pub other_names: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub struct Relation {
    pub schema: String,
    pub schema_sql: String,
    pub name: String,
    pub sql: String,
    pub kind: RelationKind,
    pub owner: String,
    pub owner_is_superuser: bool,
    pub is_controlled: bool,
    pub grants: Vec<Grant>,
    /// Those that its defaults draw from.
    pub sequences: Vec<Oid>,
    /// For a serial or identity sequence: the table that it changes owner with.
    pub belongs_to: Option<Oid>,
    /// For a view: the relations that it reads.
    pub sources: Vec<Oid>,
    pub triggers: Vec<Trigger>,
    /// The routines that its defaults and checks call.
    pub calls: Vec<Oid>,
    pub policies: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RelationKind {
    Table,
    ForeignTable,
    View,
    MaterializedView,
    Sequence,
}

#[derive(Debug, Deserialize)]
pub struct Grant {
    /// None for PUBLIC.
    pub role: Option<String>,
    pub privilege: String,
}

#[derive(Debug, Deserialize)]
pub struct Trigger {
    pub routine: Oid,
    /// Whether it fires before each inserted or updated row.
    pub may_skip: bool,
}

#[derive(Debug, Deserialize)]
pub struct Routine {
    pub schema: String,
    pub schema_sql: String,
    pub name: String,
    pub sql: String,
    pub owner: String,
    pub is_controlled: bool,
    pub is_definer: bool,
    pub is_trigger: bool,
    pub is_public: bool,
    pub has_search_path: bool,
    pub returns_rows_of: Option<Oid>,
    pub body: String,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Table {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    pub sql: String,
    /// Itself and its partitions.
    pub tree: Vec<Oid>,
    pub bytes: u64,
    pub columns: Vec<Column>,
    /// The primary key comes first.
    pub keys: Vec<Key>,
    pub foreign_keys: Vec<ForeignKey>,
    pub is_fenced: bool,
    /// Whether row security applies to the migrating login.
    pub hides_rows: bool,
    pub uses_inheritance: bool,
    pub is_partitioned_by_expression: bool,
    /// Those of create, update and delete that a rule rewrites.
    pub ruled_verbs: Vec<String>,
    /// The stored columns whose type is this table's row.
    pub row_type_users: Vec<String>,
    /// Other schemas that hold its columns' types, and that not everyone may use.
    pub type_schemas: Vec<TypeSchema>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct TypeSchema {
    pub sql: String,
    /// Whether the migrating login may let others use it.
    pub is_grantable: bool,
}

#[derive(Debug, Clone, Default, Deserialize)]
pub struct Column {
    pub name: String,
    pub sql: String,
    pub type_name: String,
    pub family: Family,
    pub max_length: Option<u32>,
    pub not_null: bool,
    pub default: Option<String>,
    pub is_identity: bool,
    /// Whether it is a generated column.
    pub is_computed: bool,
    pub computed_from: Vec<String>,
    /// Whether its default is a new value each time.
    pub is_fresh: bool,
    pub sequence: Option<Oid>,
    /// The operator, in a form that needs no search path.
    pub equals: String,
    pub is_partition_key: bool,
    /// Whether an index starts with it.
    pub is_indexed: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Family {
    Uuid,
    Integer,
    Number,
    Text,
    Time,
    Bool,
    Bytea,
    /// JSON or hstore.
    Document,
    #[default]
    Other,
}

/// A primary key, a unique constraint or index, or an exclusion constraint.
#[derive(Debug, Clone, Default, Deserialize)]
pub struct Key {
    pub index: Oid,
    pub name: String,
    /// The table, or one of its partitions.
    pub on: Oid,
    pub kind: KeyKind,
    /// A constraint's whole definition, or an index's from `USING` on.
    pub definition: String,
    pub columns: Vec<String>,
    /// Those in which two rows must be equal to conflict.
    pub equal_columns: Vec<String>,
    /// Whether it makes `columns` unique in the whole table.
    pub is_plain: bool,
    pub comment: Option<String>,
    pub is_replica_identity: bool,
    pub is_clustered: bool,
    /// The views that group by it, and so keep it from being dropped.
    pub views: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyKind {
    #[default]
    Primary,
    Unique,
    Index,
    Exclusion,
}

#[derive(Debug, Clone, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    /// The table, or one of its partitions.
    pub on: Oid,
    /// The table that it refers to, which may be a partition of `parent`.
    pub target: Oid,
    pub parent: Oid,
    /// The index of the unique key that it refers to.
    pub index: Oid,
    pub columns: Vec<String>,
    pub parent_columns: Vec<String>,
    /// Those that ON DELETE SET NULL or SET DEFAULT sets.
    pub cleared_columns: Vec<String>,
    /// The action's code in `pg_constraint`, like `on_delete`.
    pub on_update: char,
    pub on_delete: char,
    pub is_match_full: bool,
    pub is_deferrable: bool,
    pub is_deferred: bool,
    pub is_valid: bool,
    pub comment: Option<String>,
}

impl Schema {
    /// Gives None if there is no such schema. `extra_table` is described too, wherever it is.
    pub async fn describe(client: &Client, name: &str, extra_table: Option<&str>) -> anyhow::Result<Option<Self>> {
        client.batch_execute("set search_path = pg_catalog; set jit = off").await?;
        let row = client.query_opt(include_str!("schema.sql"), &[&name, &extra_table]).await;
        let row = row.with_context(|| format!("cannot read the catalog of {name}"))?;
        Ok(row.map(|row| row.try_get::<_, Json<Self>>(0)).transpose()?.map(|json| json.0))
    }

    /// Whether a role is neither the migrating login nor one of Postgres's or Rowfence's.
    pub fn is_old_role(&self, role: &str) -> bool {
        role != self.login && !role.starts_with("rowfence_") && !role.starts_with("pg_")
    }

    pub fn table(&self, oid: Oid) -> Option<&Table> {
        self.tables.iter().find(|table| table.oid == oid)
    }

    /// The table and its partitions.
    pub fn parts<'a>(&'a self, table: &'a Table) -> impl Iterator<Item = &'a Relation> {
        table.tree.iter().filter_map(|oid| self.relations.get(oid))
    }

    /// Each foreign key that refers to this key, with its table.
    pub fn references_to<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = (&'a Table, &'a ForeignKey)> {
        let all = self.tables.iter().flat_map(|table| table.foreign_keys.iter().map(move |found| (table, found)));
        all.filter(|(_, foreign_key)| foreign_key.index == key.index)
    }
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn primary_key(&self) -> Option<&Key> {
        self.keys.first().filter(|key| key.kind == KeyKind::Primary && key.on == self.oid)
    }

    pub fn key_columns(&self) -> &[String] {
        self.primary_key().map_or(&[], |key| &key.columns)
    }

    pub fn is_unique(&self, columns: &[String]) -> bool {
        self.keys.iter().any(|key| key.is_plain && key.columns.iter().all(|column| columns.contains(column)))
    }

    /// The name as SQL writes it. A column that the table has yet to get must have a plain one.
    pub fn quoted<'a>(&'a self, name: &'a str) -> &'a str {
        self.column(name).map_or(name, |column| &column.sql)
    }

    /// Each name as SQL writes it, with commas between.
    pub fn list(&self, names: &[String]) -> String {
        names.iter().map(|name| self.quoted(name)).collect::<Vec<_>>().join(", ")
    }
}
