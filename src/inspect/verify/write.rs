//! A write that fires a trigger with rights of its own. It is attacked as a call is: its arguments are the row's key and
//! columns, and its answer is all that the writer can read afterwards.

use serde::Deserialize;

use super::super::stage::Stage;
use super::super::stage::values::Value;

#[derive(Deserialize)]
pub struct Write {
    table: String,
    /// As in `pg_policy`.
    command: char,
    /// How many of the first arguments name the row.
    key_length: usize,
    readings: Vec<String>,
    /// The constraint triggers that would wait for a commit, which never comes.
    pub deferred: Vec<String>,
}

impl Write {
    pub fn is_key(&self, at: usize) -> bool {
        at < self.key_length
    }

    /// What the stage's plain row has, which the table's constraints are known to allow. Its texts are made new.
    pub fn first_guess(&self, column: &str, stage: &Stage) -> Option<Value> {
        let held = stage.rows.get(&self.table)?.first()?.values.get(column)?.as_ref()?;
        match stage.mint.marks_in(held).first() {
            Some(mark) => Some(Value::Fixed(held.replace(mark, &stage.mint.mark()))),
            // JSON has another form for an array.
            None => (self.command == 'a' && !held.starts_with('[')).then(|| Value::Fixed(held.clone())),
        }
    }

    /// Takes each column beside its value, which is None where the column is left out. Gives the write, and a query for
    /// the rows of its answer.
    pub fn statements(&self, arguments: &[(&str, Option<String>)]) -> (String, String) {
        let table = &self.table;
        let (key, rest) = arguments.split_at(self.key_length);
        let pairs = |columns: &[(&str, Option<String>)]| -> Vec<_> {
            columns.iter().filter_map(|(column, value)| Some(format!("{column} = {}", value.as_ref()?))).collect()
        };
        let is_row = [vec!["true".to_owned()], pairs(key)].concat().join(" and ");
        let write = match (self.command, pairs(rest).join(", ")) {
            ('a', _) => {
                let columns: Vec<_> = rest.iter().map(|(column, _)| *column).collect();
                let values: Vec<_> = rest.iter().map(|(_, value)| value.as_deref().unwrap_or("default")).collect();
                format!("insert into {table} ({}) values ({})", columns.join(", "), values.join(", "))
            }
            ('d', _) => format!("delete from {table} where {is_row}"),
            (_, changes) if changes.is_empty() => {
                let column = arguments.last().map_or("", |(column, _)| column);
                format!("update {table} set {column} = {column} where {is_row}")
            }
            (_, changes) => format!("update {table} set {changes} where {is_row}"),
        };
        let readings = self.readings.iter().map(|rows| format!(" union all select r::text from ({rows}) r"));
        (write, format!("select ''{}", readings.collect::<String>()))
    }
}

impl std::fmt::Display for Write {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let verb = match self.command {
            'a' => "inserts into",
            'd' => "deletes from",
            _ => "updates",
        };
        write!(formatter, "{verb} {}", self.table)
    }
}
