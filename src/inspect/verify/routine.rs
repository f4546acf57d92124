//! A function that an audience may call, a view over one, or a write that fires one: what its arguments could be, and how to call it.

use serde::Deserialize;
use tokio_postgres::types::Json;

use super::super::sandbox::Sandbox;
use super::super::stage::Stage;
use super::super::stage::values::{Field, Form, Value, distinct};
use super::super::target::{self, Target};
use super::write::Write;
use crate::db::{array_literal, quote_literal};

/// How much of an answer is looked at.
const MAX_ROWS: usize = 2000;

#[derive(Deserialize)]
pub struct Routine {
    /// A function's signature, or a view's name.
    pub name: String,
    pub module: Option<String>,
    /// Those that may call it.
    pub audiences: Vec<String>,
    /// The role to call it with, where that may not be the audience's own.
    pub role: Option<String>,
    /// Whether it, or something that it calls, is SECURITY DEFINER.
    pub has_own_rights: bool,
    pub may_write: bool,
    pub gives_value: bool,
    /// Whether it needs no permission on purpose.
    pub is_open: bool,
    /// The tables and the permissions that its code names, at any remove.
    pub tables: Vec<String>,
    pub permissions: Vec<String>,
    pub revealed: Vec<String>,
    pub fixture: Option<String>,
    pub parameters: Vec<Parameter>,
    /// For a trigger's function, which has a routine for each table, verb and audience.
    pub write: Option<Write>,
    call: String,
    /// As in `pg_proc`, or v for a view.
    kind: String,
    /// The table whose key its route gives it.
    subject: Option<String>,
    /// The words in quotes in its code.
    words: Vec<String>,
}

#[derive(Deserialize)]
pub struct Parameter {
    pub field: Field,
    /// False for a column that the trigger does not look at.
    pub is_read: bool,
    cast: String,
    mode: String,
    is_array: bool,
    /// The columns that the code compares it with, each with the key that is read if it is JSON.
    compared: Vec<(String, Option<String>)>,
    /// Its type, or its elements'.
    key_type: String,
}

/// Parameters that name one row of a table.
pub struct Link<'a> {
    pub table: &'a Target,
    /// Each parameter's place, beside the column that it gives.
    pub columns: Vec<(usize, String)>,
    /// False where the table is only one of several that the parameter could mean.
    pub is_sure: bool,
}

pub async fn load(sandbox: &Sandbox) -> anyhow::Result<Vec<Routine>> {
    let rows = sandbox.read_catalog(include_str!("routines.sql"), &[]).await?;
    rows.iter().map(|row| Ok(row.try_get::<_, Json<Routine>>(0)?.0)).collect()
}

impl Routine {
    /// Whether it has rights to misuse. The fence's own functions say only who is calling, or how the schema looks.
    pub fn is_suspect(&self) -> bool {
        self.has_own_rights && !self.name.starts_with("fence.")
    }

    pub fn is_view(&self) -> bool {
        self.kind == "v"
    }

    /// The tables that it names, or else all of its module's, since it may build their names as it runs.
    pub fn reaches<'a>(&self, targets: &'a [Target]) -> Vec<&'a Target> {
        let named: Vec<_> = self.tables.iter().filter_map(|name| target::find(targets, name).ok()).collect();
        let is_own =
            |table: &&Target| table.is_protected && table.module == self.module && !self.name.starts_with("fence.");
        if named.is_empty() && self.has_own_rights { targets.iter().filter(is_own).collect() } else { named }
    }

    /// Goes by its route, by the parameters' names or else their types, and by what the code compares them with.
    pub fn links<'a>(&self, targets: &'a [Target]) -> Vec<Link<'a>> {
        let (reached, mut links) = (self.reaches(targets), Vec::new());
        let fits = |table: &Target, at: usize| {
            self.parameters.get(at).is_some_and(|own| table.key_type.as_ref() == Some(&own.key_type))
        };
        let subject = self.subject.as_ref().and_then(|name| target::find(targets, name).ok());
        if let Some(table) =
            subject.filter(|table| fits(table, 0) && (1..=self.parameters.len()).contains(&table.key.len()))
        {
            links.push(Link { table, columns: table.key.iter().cloned().enumerate().collect(), is_sure: true });
        }
        for (at, parameter) in
            self.parameters.iter().enumerate().skip(links.first().map_or(0, |link| link.columns.len()))
        {
            let name = parameter.field.name.trim_start_matches("p_").trim_start_matches('_');
            let noun = name.trim_end_matches("_ids").trim_end_matches("_id");
            let has_key = |table: &&Target| table.key.len() == 1 && fits(table, at);
            let keys = reached
                .iter()
                .flat_map(|table| &table.foreign_keys)
                .filter(|key| key.columns == [format!("{noun}_id")]);
            let by_key = keys.filter_map(|key| target::find(targets, &key.parent).ok());
            let is_near = |table: &&Target| table.module == self.module || table.is_administrative;
            let by_name = reached.iter().copied().chain(targets.iter().filter(is_near));
            let named = by_name.filter(|table| table.entity.as_deref() == Some(noun)).chain(by_key).find(has_key);
            let mut add = |table, column: &str, is_sure| {
                links.push(Link { table, columns: vec![(at, column.to_owned())], is_sure })
            };
            if let Some(table) = named {
                add(table, &table.key[0], true);
            } else if parameter.key_type == "uuid" || noun != name || name == "id" {
                reached.iter().copied().filter(has_key).for_each(|table| add(table, &table.key[0], false));
            } else if parameter.field.category == "S" {
                // Such as a number or a slug.
                let has_it = |table: &&Target| {
                    !table.name.starts_with("core.") && table.unique_columns.iter().any(|column| column == name)
                };
                reached.iter().copied().filter(has_it).for_each(|table| add(table, name, false));
            }
            for (column, _) in &parameter.compared {
                for table in reached
                    .iter()
                    .copied()
                    .filter(|table| !table.name.starts_with("core.") && table.columns.contains(column))
                {
                    let columns = vec![(at, column.clone())];
                    if links.iter().all(|link| link.table.name != table.name || link.columns != columns) {
                        links.push(Link { table, columns, is_sure: false });
                    }
                }
            }
        }
        links
    }

    /// Whether the link is sure, or the code compares the parameter with that very column.
    pub fn is_likely(&self, link: &Link) -> bool {
        let (at, column) = &link.columns[0];
        link.is_sure || self.parameters[*at].compared.iter().any(|(other, _)| other == column)
    }

    /// For each parameter, the likeliest first.
    pub fn guesses(&self, stage: &Stage) -> Vec<Vec<Value>> {
        let guesses = |Parameter { field, .. }: &Parameter| {
            let fixed = |text: &str| Value::Fixed(text.to_owned());
            let is_start = ["from", "since", "start", "after"].iter().any(|word| field.name.contains(word));
            let mut values = Field { has_default: false, ..field.clone() }.guesses();
            match &*field.category {
                "S" => {
                    // What a column of the same name holds, what finds every row, and the function's own words.
                    let rows = self.tables.iter().filter_map(|table| stage.rows.get(table)).flatten();
                    let held = rows.filter_map(|row| row.values.get(&field.name)?.as_deref());
                    let held = distinct(held.filter(|text| stage.mint.marks_in(text).is_empty()).map(fixed).collect());
                    let searches = [fixed(&stage.mint.prefix), fixed(""), fixed("%")];
                    let words = self.words.iter().map(|word| fixed(word));
                    values = values.into_iter().take(1).chain(held).chain(searches).chain(words).collect();
                }
                "D" if is_start => values.insert(0, fixed("2001-01-01")),
                "N" => values = vec![fixed("1"), fixed("100"), fixed("0"), Value::Fresh(Form::Medium)],
                "P" | "Z" | "C" => values.clear(),
                _ => {}
            }
            let default = field.has_default && !field.name.is_empty();
            let held = self.write.as_ref().and_then(|write| write.first_guess(&field.name, stage));
            let cases = if self.write.is_some() { field.cases() } else { Vec::new() };
            distinct(
                held.into_iter()
                    .chain(default.then_some(Value::Default))
                    .chain(cases)
                    .chain(values)
                    .chain([Value::Null])
                    .collect(),
            )
        };
        self.parameters.iter().map(guesses).collect()
    }

    /// The argument that names a row by one of its values.
    pub fn naming(&self, at: usize, value: &str) -> Value {
        let parameter = &self.parameters[at];
        Value::Fixed(match parameter.compared.iter().find_map(|(_, key)| key.as_ref()) {
            Some(key) => serde_json::json!({key: value}).to_string(),
            None if parameter.is_array => array_literal([value]),
            None => value.to_owned(),
        })
    }

    /// A statement that gives one row, with the whole answer as text.
    pub fn statement(&self, arguments: &[Value], stage: &Stage) -> String {
        let literal = |(parameter, value): (&Parameter, &Value)| {
            let literal = stage.mint.make(value, None).as_deref().map_or("null".to_owned(), quote_literal);
            // A parameter of any type cannot be cast to, and a cast to a column's type could cut its value short.
            let cast = match &*parameter.field.category {
                _ if self.write.is_some() => String::new(),
                "P" => "::text".to_owned(),
                _ => format!("::{}", parameter.cast),
            };
            (*value != Value::Default).then(|| literal + &cast)
        };
        let literals = self.parameters.iter().zip(self.parameters.iter().zip(arguments).map(literal));
        if let Some(write) = &self.write {
            let columns: Vec<_> = literals.map(|(parameter, literal)| (&*parameter.field.name, literal)).collect();
            let (write, rows) = write.statements(&columns);
            return format!("{write}; {}", as_text(&rows));
        }
        let (mut list, mut is_by_name) = (Vec::new(), false);
        for (parameter, literal) in literals {
            is_by_name |= literal.is_none();
            let variadic = if parameter.mode == "v" { "variadic " } else { "" };
            let name = if is_by_name { format!("{} => ", parameter.field.name) } else { String::new() };
            list.extend(literal.map(|literal| format!("{variadic}{name}{literal}")));
        }
        match &*self.kind {
            "p" => format!("call {}({})", self.call, list.join(", ")),
            "v" => as_text(&format!("select v from {} v", self.call)),
            _ => as_text(&format!("select {}({})", self.call, list.join(", "))),
        }
    }
}

fn as_text(rows: &str) -> String {
    format!(
        "select coalesce(string_agg(r::text, E'\\n' order by r::text), '') from ({rows} limit {MAX_ROWS}) answer (r)"
    )
}
