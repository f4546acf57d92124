//! The routes that the database declares, as `fence.catalog()` describes them.

use anyhow::{Context, bail, ensure};
use poem::http::{Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::field::{Field, Purpose};
use super::kind::{Kind, TypeDescription};
use super::reader::{self, Reader};
use super::selection::Order;
use super::shape::Shape;
use crate::db::{Failure, Query, array_literal, camel_case};
use crate::error::Problem;

#[derive(Debug)]
pub struct Catalog {
    pub resources: Vec<Resource>,
    pub functions: Vec<Function>,
    constraints: Vec<Constraint>,
}

#[derive(Debug, Deserialize)]
pub struct Audience {
    pub name: String,
    pub kind: String,
    pub read_role: String,
    pub write_role: String,
}

#[derive(Debug, Deserialize)]
pub struct Resource {
    pub path: String,
    pub audience: Audience,
    /// What is read, and what is written. Both are quoted already.
    pub relation: String,
    pub base: String,
    /// The table of its files' bytes, if it keeps files.
    pub chunks: Option<String>,
    pub entity: String,
    pub comment: Option<String>,
    pub columns: Vec<Field>,
    pub sort: Option<String>,
    pub page_size: usize,
    pub permissions: Permissions,
    /// Whether its policies ask all that `fence.admit` would, so that a row shows the caller was admitted.
    pub is_gated: bool,
    /// Whether nothing but the audit log follows an insert, so that RETURNING gives the record as it will stay.
    pub is_final_when_inserted: bool,
    /// The caller's per-record grants, which lists start from.
    grants: Option<String>,
    grant_column: Option<String>,
    pub narrowing: Option<Narrowing>,
    /// Whether an index gives its rows in the default order.
    pub has_ordered_index: bool,
    pub may_skip: MaySkip,
    key_columns: Vec<String>,
    /// The columns whose values an insert leaves in `fence.outcome`.
    noted_key: Vec<String>,
    search: Option<Vec<String>>,
    verbs: Vec<String>,
    deletable: bool,
    #[serde(skip)]
    pub shape: Shape,
}

/// For each verb, whether one of the table's own triggers could skip the row.
#[derive(Debug, Deserialize)]
pub struct MaySkip {
    pub create: bool,
    pub update: bool,
    pub delete: bool,
}

/// The route that an error is about.
#[derive(Debug)]
pub struct RouteName {
    pub path: String,
}

impl std::fmt::Display for RouteName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "route {}", self.path)
    }
}

/// What `fence.narrow` declares. `own` and `unless` are the module's own SQL.
#[derive(Debug, Deserialize)]
pub struct Narrowing {
    pub column: String,
    pub own: String,
    pub unless: String,
}

/// For each verb, the permissions of which the caller needs one.
#[derive(Debug, Deserialize)]
pub struct Permissions {
    pub read: Vec<String>,
    pub create: Vec<String>,
    pub update: Vec<String>,
    pub delete: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub struct Function {
    pub method: String,
    pub path: String,
    pub audience: Audience,
    pub name: String,
    pub comment: Option<String>,
    pub answers_with: Option<String>,
    pub creates: bool,
    pub issues_credential: bool,
    pub permissions: Vec<String>,
    pub outputs: Vec<Field>,
    pub returns: TypeDescription,
    pub returns_set: bool,
    #[serde(rename = "reader")]
    reader_name: Option<String>,
    #[serde(skip)]
    pub reader: Option<&'static Reader>,
    /// Whether it takes `scram_verifier`, which the server supplies for a password of its own making.
    #[serde(skip)]
    pub takes_verifier: bool,
    arguments: Vec<Field>,
    /// How many of the first arguments take the path's `{id}`.
    #[serde(skip)]
    key_length: usize,
    callable: bool,
}

#[derive(Debug, Deserialize)]
struct Constraint {
    schema: String,
    table: String,
    name: String,
    message: Option<String>,
    columns: Vec<String>,
}

#[derive(Deserialize)]
struct Description {
    resources: Vec<serde_json::Value>,
    functions: Vec<serde_json::Value>,
    constraints: Vec<Constraint>,
}

impl Catalog {
    /// Fails, naming the route, on anything that the engine could not serve.
    pub fn parse(json: &str, readers: &'static [Reader]) -> anyhow::Result<Self> {
        fn route<T: DeserializeOwned>(described: &serde_json::Value) -> anyhow::Result<T> {
            T::deserialize(described)
                .with_context(|| RouteName { path: described["path"].as_str().unwrap_or_default().into() })
        }
        let description: Description = serde_json::from_str(json)?;
        let mut catalog = Self {
            resources: description.resources.iter().map(route).collect::<anyhow::Result<_>>()?,
            functions: description.functions.iter().map(route).collect::<anyhow::Result<_>>()?,
            constraints: description.constraints,
        };
        for resource in &mut catalog.resources {
            resource.name_fields_apart();
            resource.validate().with_context(|| RouteName { path: resource.path.clone() })?;
            resource.shape = Shape::of(resource.readable());
        }
        for function in &mut catalog.functions {
            function.takes_verifier =
                function.arguments.extract_if(.., |argument| argument.column == "scram_verifier").count() > 0;
            if let Some((subject, _)) = function.path.split_once("/{id}") {
                let subject = catalog.resources.iter().find(|resource| resource.path == subject);
                function.key_length = subject.map_or(1, |resource| resource.key_columns.len());
            }
            function.reader = readers.iter().find(|reader| Some(reader.name) == function.reader_name.as_deref());
        }
        for function in &catalog.functions {
            function.validate(&catalog).with_context(|| RouteName { path: function.path.clone() })?;
        }
        Ok(catalog)
    }

    pub fn resource(&self, path: &str) -> Option<&Resource> {
        self.resources.iter().find(|resource| resource.path == path)
    }

    /// The answer to a failure, in the words of the broken constraint's comment if there is one.
    pub fn explain(&self, failure: Failure, method: &Method) -> Problem {
        let broken = failure.details().and_then(|details| {
            let named = (details.schema()?, details.table()?, details.constraint()?);
            let constraint =
                self.constraints.iter().find(|known| (&*known.schema, &*known.table, &*known.name) == named)?;
            Some((constraint, details.code().code().to_owned()))
        });
        let general = Problem::from(failure);
        let Some((constraint, state)) = broken else { return general };
        // In a unique key, the columns that come first are the scope.
        let column = if state == "23505" { constraint.columns.last() } else { constraint.columns.first() };
        let Some(field) = column.map(|column| camel_case(column)) else { return general };
        let problem = match state.as_str() {
            "23503" | "23001" if method == Method::DELETE => return general,
            // Equal to what `fence.check_reference` says of a hidden row.
            "23503" => return Problem::invalid("unknown_reference", &field, "names no record that you may use"),
            "23505" => Problem::new(
                StatusCode::CONFLICT,
                "already_exists",
                format!("A record with this {field} exists already."),
            )
            .at(field),
            "23514" => Problem::invalid("invalid_value", &field, format!("breaks the rule {}", constraint.name)),
            _ => general,
        };
        Problem { detail: constraint.message.clone().unwrap_or(problem.detail), ..problem }
    }
}

impl Audience {
    /// The query that says why a caller is refused. Without it they would only see no rows.
    pub fn admit(&self, permissions: &[String]) -> Query {
        Query::new("select fence.admit($1, $2)").with(&self.name).with(array_literal(permissions))
    }
}

impl Resource {
    pub fn key(&self) -> Vec<&Field> {
        self.readable_of(&self.key_columns).expect("checked when the catalog was read")
    }

    /// The fields by which to find a row that was just inserted. A route may go by another key than its table.
    pub fn noted_key(&self) -> Vec<&Field> {
        self.readable_of(&self.noted_key).filter(|fields| !fields.is_empty()).unwrap_or_else(|| self.key())
    }

    /// Whether this column is the key, with no other part.
    pub fn is_whole_key(&self, column: &str) -> bool {
        self.key_columns == [column]
    }

    fn readable_of(&self, columns: &[String]) -> Option<Vec<&Field>> {
        columns.iter().map(|column| self.readable().find(|field| field.column == *column)).collect()
    }

    /// Columns such as `user_id` and `userId` would have one name in JSON, so each keeps its own.
    fn name_fields_apart(&mut self) {
        let names: Vec<_> = self.columns.iter().map(|field| field.name.clone()).collect();
        for field in &mut self.columns {
            if field.name.is_empty() || names.iter().filter(|name| **name == field.name).count() > 1 {
                field.name.clone_from(&field.column);
            }
        }
    }

    pub fn readable(&self) -> impl Iterator<Item = &Field> {
        self.columns.iter().filter(|field| field.rules.readable)
    }

    pub fn searched(&self) -> impl Iterator<Item = &Field> {
        self.readable().filter(|field| match &self.search {
            Some(columns) => columns.contains(&field.column),
            None => matches!(field.kind, Kind::Text { .. }),
        })
    }

    /// The relation of grants, its column, and the field here that this column matches.
    pub fn grants(&self) -> Option<(&str, String, &Field)> {
        let (relation, column) = self.grants.as_ref().zip(self.grant_column.as_ref())?;
        let field = self.readable().find(|field| field.column == *column).unwrap_or(self.key()[0]);
        Some((relation, crate::db::quote_identifier(column), field))
    }

    pub fn can_read(&self) -> bool {
        self.offers("read")
    }

    pub fn can_write(&self, purpose: Purpose) -> bool {
        self.offers(if purpose == Purpose::Create { "create" } else { "update" })
            && self.columns.iter().any(|field| field.is_writable(purpose) || self.takes_empty_create(field, purpose))
    }

    /// A row may be nothing but what the database fills in.
    fn takes_empty_create(&self, field: &Field, purpose: Purpose) -> bool {
        purpose == Purpose::Create
            && field.rules.insertable
            && self.columns.iter().all(|field| field.rules.set_by_server)
    }

    pub fn can_delete(&self) -> bool {
        self.offers("delete") && self.deletable
    }

    fn offers(&self, verb: &str) -> bool {
        self.verbs.iter().any(|offered| offered == verb)
    }

    fn validate(&self) -> anyhow::Result<()> {
        if let Some(column) =
            self.key_columns.iter().find(|column| self.readable().all(|field| field.column != **column))
        {
            let (role, relation) = (&self.audience.read_role, &self.relation);
            bail!("{role} cannot select the key column {column} of {relation}. Grant it select, or pass key_column");
        }
        ensure!(
            self.chunks.is_none() || self.key_columns.len() == 1,
            "a table that keeps files needs a key of one column"
        );
        if let Some(unknown) =
            self.search.iter().flatten().find(|name| self.readable().all(|field| field.column != **name))
        {
            bail!("search names {unknown}, which is no column that the audience can read");
        }
        Order::parse(self, None)?;
        Ok(())
    }
}

impl Function {
    /// The arguments that take `{id}`, if the path has one, and the others.
    pub fn split_arguments(&self) -> (Vec<&Field>, &[Field]) {
        let (key, others) = self.arguments.split_at(self.key_length.min(self.arguments.len()));
        (key.iter().collect(), others)
    }

    /// None if it returns a row or nothing.
    pub fn returned_kind(&self) -> Option<Kind> {
        (self.outputs.is_empty() && !self.returns.is_row_or_pseudo).then(|| Kind::of(&self.returns, true))
    }

    pub fn returns_nothing(&self) -> bool {
        self.returns.name == "void"
    }

    pub fn takes_body(&self) -> bool {
        matches!(self.method.as_str(), "POST" | "PUT")
    }

    fn validate(&self, catalog: &Catalog) -> anyhow::Result<()> {
        let name = &self.name;
        let (key, arguments) = self.split_arguments();
        ensure!(self.callable, "the {} audience has no grant to execute {name}", self.audience.name);
        ensure!(self.path.matches("{id}").count() <= 1, "the path of {name} has more than one {{id}}");
        ensure!(
            key.len() == self.key_length,
            "{name} needs the {} part(s) of the key in {{id}} as its first arguments",
            self.key_length
        );
        ensure!(arguments.iter().all(|argument| !argument.name.is_empty()), "the arguments of {name} need names");
        if let Some(reader) = &self.reader_name {
            ensure!(self.reader.is_some(), "this release has no reader named {reader}");
            let takes_file =
                arguments.iter().any(|argument| argument.name == reader::ARGUMENT && argument.kind == Kind::Json);
            ensure!(takes_file, "{name} has a reader, and so needs a JSON argument named {}", reader::ARGUMENT);
        }
        if let Some(path) = &self.answers_with {
            let resource =
                catalog.resource(path).with_context(|| format!("{name} answers with {path}, which is not exposed"))?;
            let parts = resource.key_columns.len();
            let gives_key = if self.returns_nothing() {
                key.len() == parts
            } else {
                parts == 1 || self.returned_kind() == Some(Kind::Json)
            };
            ensure!(
                !self.returns_set && gives_key,
                "{name} must return one key of {path}, as a JSON array if it has several parts"
            );
        }
        ensure!(
            self.returns_nothing() || !self.outputs.is_empty() || self.returned_kind().is_some(),
            "{name} returns {}, which the API cannot serve. Give it OUT arguments, or return a key or JSON",
            self.returns.cast
        );
        Ok(())
    }
}
