//! Writes each step's SQL. It is the policy or the view as Postgres prints it, over tables as they were at a moment.

use serde::Serialize;
use serde_json::{Value, json};

use super::catalog::{Column, Oid};
use super::plan::{Kind, Plan, Step};
use crate::db::{quote_identifier, quote_literal};

#[derive(Serialize)]
pub struct Queries {
    pub rows_now: Option<String>,
    /// Gives each input's sightings, from the parameter `$1`.
    pub preface: String,
    pub rows_then: Option<String>,
}

impl Plan<'_> {
    pub fn queries(&self, step: &Step) -> Queries {
        let relations = &self.catalog.relations;
        let (mut sightings, mut past) = (Vec::new(), Vec::new());
        let sources = || step.sources.inputs.iter().chain(&step.sources.views).enumerate();
        let in_the_past = |text: &str| {
            sources().fold(text.to_owned(), |text, (place, oid)| {
                let relation = &relations[oid];
                replace_table(
                    &text,
                    &relation.name,
                    &format!("\"then {place}\""),
                    &quote_identifier(&relation.bare_name),
                )
            })
        };
        for (place, oid) in sources() {
            let table = &relations[oid];
            if let Some(view) = &table.view {
                past.push(format!("\"then {place}\" as not materialized ({})", in_the_past(&view.text)));
                continue;
            }
            let readable = &table.readers[step.audience].readable;
            let columns: Vec<_> = self.logged(*oid).filter(|column| readable.contains(&column.number)).collect();
            let (names, key) = (names(columns.iter().copied()), names(table.key_columns()));
            sightings.push(format!(
                "\"seen {place}\" as materialized (select r.*, s.during as \"in sight\" \
                 from unnest($1::fence.sighting[]) s, jsonb_to_record(s.version) as r ({}) where s.relation = {})",
                definitions(columns.into_iter()),
                quote_literal(&table.name)
            ));
            // With no condition inside the union, a join can still use the table's indexes.
            past.push(format!(
                "\"then {place}\" as not materialized (select {names} from (\
                 select {names}, null::int8range as \"in sight\" from {} union all table \"seen {place}\") as versions \
                 where coalesce(\"in sight\" @> \"the moment\".moment, \
                 row({key})::text not in (select row({key})::text from \"seen {place}\")))",
                table.name
            ));
        }

        let relation = &relations[&step.relation];
        let alias = if step.kind == Kind::Watch { "t" } else { &relation.bare_name };
        let rows_now = match (step.kind, definitions(self.logged(step.relation))) {
            (Kind::List, _) => format!("select {} from {}", names(self.readable(step)), relation.name),
            (_, columns) if columns.is_empty() => format!("select where {}", step.condition),
            (_, columns) => format!(
                "select from jsonb_to_record(\"the moment\".version) as {} ({columns}) where {}",
                quote_identifier(alias),
                step.condition
            ),
        };
        // A list that is a table needs no SQL, and its log has only some of its columns.
        let is_table = step.kind == Kind::List && relation.view.is_none();
        let rows_then = if is_table { "select".to_owned() } else { with(&past) + &in_the_past(&rows_now) };
        Queries { rows_now: Some(rows_now), preface: with(&sightings), rows_then: Some(rows_then) }
    }

    /// A row of `fence.feed_steps`, but for its digest.
    pub fn row(&self, place: usize, step: &Step, queries: Queries) -> Value {
        let name_of = |oid: &Oid| &self.catalog.relations[oid].name;
        let relation = &self.catalog.relations[&step.relation];
        let own_key = relation.key_columns().map(|column| &column.name);
        let own_key = own_key.filter(|name| relation.key.len() == 1 || relation.org_column.as_ref() != Some(name));
        let is_table = step.kind == Kind::Table;
        let reader = relation.readers.get(step.audience).filter(|_| is_table);
        let definitions = step.sources.views.iter().chain(is_table.then_some(&step.relation));
        json!({
            "audience": step.audience, "place": place, "kind": step.kind, "name": step.name,
            "relation": relation.name, "paths": step.paths,
            "inputs": step.sources.inputs.iter().map(name_of).collect::<Vec<_>>(),
            "links": step.sources.links, "resets_on": step.sources.resets_on,
            "key_columns": step.list.map_or(own_key.collect::<Vec<_>>(), |list| list.key_columns.iter().collect()),
            "owner_column": reader.and_then(|reader| reader.owner_column.as_ref()),
            "read_permissions": step.list.and_then(|list| list.read_permissions.as_ref()),
            "rows_now": queries.rows_now, "preface": queries.preface, "rows_then": queries.rows_then,
            "definitions": definitions.map(name_of).collect::<Vec<_>>(),
        })
    }

    /// The tables that need the log's trigger, with its arguments. Standings have a trigger of their own.
    pub fn logged_tables(&self) -> Vec<Value> {
        let is_read = |oid: Oid| self.steps.iter().any(|step| step.relation == oid && step.kind != Kind::List);
        let tables = self.catalog.relations.iter().filter(|(oid, own)| is_read(**oid) && own.name != "core.standings");
        let arguments = tables.map(|(oid, table)| {
            let left_out = table.columns.iter().filter(|column| self.logged(*oid).all(|own| own.number != column.number));
            let left_out: Vec<_> = left_out.map(|column| &column.name).collect();
            json!({"name": table.name, "org_column": table.org_column.as_deref().unwrap_or_default(), "left_out": left_out})
        });
        arguments.collect()
    }

    fn logged(&self, oid: Oid) -> impl Iterator<Item = &Column> {
        let needed = self.needed.get(&oid);
        let columns = self.catalog.relations[&oid].columns.iter();
        columns.filter(move |column| needed.is_some_and(|needed| needed.contains(&column.number)))
    }

    fn readable(&self, step: &Step) -> impl Iterator<Item = &Column> {
        let relation = &self.catalog.relations[&step.relation];
        let readable = &relation.readers[step.audience].readable;
        relation.columns.iter().filter(|column| readable.contains(&column.number))
    }
}

fn names<'a>(columns: impl Iterator<Item = &'a Column>) -> String {
    columns.map(|column| quote_identifier(&column.name)).collect::<Vec<_>>().join(", ")
}

fn definitions<'a>(columns: impl Iterator<Item = &'a Column>) -> String {
    columns.map(|column| format!("{} {}", quote_identifier(&column.name), column.r#type)).collect::<Vec<_>>().join(", ")
}

fn with(queries: &[String]) -> String {
    if queries.is_empty() { String::new() } else { format!("with {} ", queries.join(", ")) }
}

/// Replaces a table in SQL that Postgres printed, where key words are in capitals and names are not.
/// A table that has no alias is given `alias`, by which its columns are known.
fn replace_table(sql: &str, table: &str, replacement: &str, alias: &str) -> String {
    let (mut replaced, mut rest, mut quote) = (String::new(), sql, None);
    let is_word = |letter: char| letter.is_alphanumeric() || "_$.\"".contains(letter);
    while let Some(letter) = rest.chars().next() {
        let after = rest.strip_prefix(table).filter(|after| !after.starts_with(is_word) && !after.starts_with('('));
        if let Some(after) = after.filter(|_| quote.is_none() && replaced.ends_with([' ', '('])) {
            let starts_name = |letter: char| letter.is_ascii_lowercase() || "_\"".contains(letter);
            let has_alias = after.strip_prefix(' ').is_some_and(|next| next.starts_with(starts_name));
            replaced.extend([replacement, " ", if has_alias { "" } else { alias }]);
            rest = after;
            continue;
        }
        quote = if quote == Some(letter) { None } else { quote.or(Some(letter).filter(|own| "'\"".contains(*own))) };
        replaced.push(letter);
        rest = &rest[letter.len_utf8()..];
    }
    replaced
}

#[cfg(test)]
mod tests {
    use super::replace_table;

    #[test]
    fn a_table_is_replaced_only_where_it_is_read() {
        for (sql, expected) in [
            ("FROM a.b x WHERE", "FROM past  x WHERE"),
            ("FROM (a.b JOIN a.bc ON (b.id = 1))", "FROM (past b JOIN a.bc ON (b.id = 1))"),
            ("FROM z, a.b \"X\"", "FROM z, past  \"X\""),
            ("SELECT 'it''s a.b ', \" a.b \", NULL::a.b, a.b(1)", "SELECT 'it''s a.b ', \" a.b \", NULL::a.b, a.b(1)"),
        ] {
            assert_eq!(replace_table(sql, "a.b", "past", "b"), expected);
        }
    }
}
