//! Finds the rows to pass to a function, and arguments that work for a caller who is entitled to them.

use std::sync::Arc;

use uuid::Uuid;

use super::super::sandbox::{Actor, Outcome};
use super::super::stage::values::Value;
use super::super::stage::{AS_VALUES, ATTACKERS, Values};
use super::super::target::Target;
use super::calls::Calls;
use super::judge;
use super::routine::Link;
use super::witness::{Call, caller};

/// How many calls may look for arguments that work.
const MAX_TRIALS: usize = 40;
/// How many of the caller's own rows, and of their neighbours', are passed in each place.
pub const MAX_ROWS: usize = 16;

/// A row of the stage, as one actor stands to it.
#[derive(Clone)]
pub struct Candidate {
    pub values: Arc<Values>,
    pub json: Arc<str>,
    pub place: String,
    pub is_hidden: bool,
    /// Whether it was made for someone else, as well as being hidden.
    pub is_others: bool,
    pub is_near: bool,
}

pub type Arguments = Vec<Value>;

impl Calls<'_, '_> {
    /// The stage's rows of a table, the attackers' first.
    pub(super) async fn candidates(&mut self, table: &Target, actor: &Actor) -> anyhow::Result<Vec<Candidate>> {
        let (stage, rights) = (self.witness.stage, table.rights_of(&self.rights.name)?);
        if !table.is_inspectable || table.is_view {
            return Ok(Vec::new());
        }
        let key = (caller(actor, &rights.name), table.name.clone());
        if let Some(rows) = self.witness.candidates.get(&key) {
            return Ok(rows.clone());
        }
        let query = format!(
            "select json_build_array({AS_VALUES}, to_jsonb(t.*)::text, t.ctid, {}, {}) from {} t, {} where {} limit 500",
            judge::is_someone_elses(table, rights, actor),
            judge::is_closed(rights),
            table.name,
            actor.as_sql(),
            stage.holds(table)
        );
        let rows = self.witness.sandbox.values::<(Values, String, String, bool, bool)>(&query).await?;
        let mut rows: Vec<_> = rows
            .into_iter()
            .map(|(values, json, place, is_foreign, is_closed)| {
                let (order, side) =
                    stage.find(table, &values).map_or((usize::MAX, ATTACKERS), |(order, row)| (order, row.side));
                let is_near = Some(stage.sides[side].org) == actor.org_id;
                (
                    order,
                    Candidate {
                        values: values.into(),
                        json: json.into(),
                        place,
                        is_hidden: is_foreign || is_closed,
                        is_others: is_foreign && side != ATTACKERS,
                        is_near,
                    },
                )
            })
            .collect();
        rows.sort_by_key(|(order, _)| *order);
        Ok(self.witness.candidates.entry(key).or_insert(rows.into_iter().map(|(_, row)| row).collect()).clone())
    }

    pub(super) fn naming(&self, arguments: &[Value], link: &Link, row: &Candidate) -> Arguments {
        let mut arguments = arguments.to_vec();
        for (at, column) in &link.columns {
            arguments[*at] = row.values[column].as_ref().map_or(Value::Null, |value| self.routine.naming(*at, value));
        }
        arguments
    }

    /// A value of the same form as this row's, which no row has.
    pub(super) fn naming_nothing(&self, arguments: &[Value], link: &Link, like: &Candidate) -> Arguments {
        let (mut arguments, (at, column), mint) = (arguments.to_vec(), &link.columns[0], &self.witness.stage.mint);
        let like = like.values[column].clone().unwrap_or_default();
        let unused = match mint.marks_in(&like).first() {
            Some(mark) => like.replace(mark, &mint.mark()),
            None if like.parse::<Uuid>().is_ok() => Uuid::new_v4().to_string(),
            None if like.parse::<f64>().is_ok() => "-32768".to_owned(),
            None if self.routine.parameters[*at].field.category == "D" => "2999-01-01".to_owned(),
            None => mint.mark(),
        };
        arguments[*at] = self.routine.naming(*at, &unused);
        arguments
    }

    /// Tries the caller's own rows and the guesses, and keeps each change that gets further.
    pub(super) async fn find_arguments(
        &mut self,
        actor: &Actor,
        links: &[(Link<'_>, Vec<Candidate>)],
        guesses: &[Vec<Value>],
    ) -> anyhow::Result<Arguments> {
        let own = |rows: &'_ [Candidate]| {
            rows.iter().filter(|row| !row.is_hidden).take(MAX_ROWS).cloned().collect::<Vec<_>>()
        };
        let mut best: Arguments = guesses.iter().map(|values| values[0].clone()).collect();
        for (place, (link, rows)) in links.iter().enumerate().rev() {
            // Two parameters for one table seldom mean one row.
            let earlier = links[..place].iter().filter(|(other, _)| other.table.name == link.table.name).count();
            let is_default = link.columns.iter().all(|(at, _)| guesses[*at][0] == Value::Default);
            let is_text = !link.is_sure && self.routine.parameters[link.columns[0].0].field.category == "S";
            let is_given = self.routine.write.as_ref().is_some_and(|write| !write.is_key(link.columns[0].0));
            let row = own(rows).into_iter().take(earlier + 1).next_back();
            if let Some(row) = row.filter(|_| !is_default && !is_text && !is_given) {
                best = self.naming(&best, link, &row);
            }
        }
        let (stage, mut given) = (self.witness.stage, Values::new());
        if let Some(query) = &self.routine.fixture {
            let outcome =
                self.witness.sandbox.attempt(actor, "rowfence_owner", "", &stage.fixture_query(query, actor)).await?;
            let rows = outcome.into_rows().map_err(|error| error.context("its fixture failed"))?;
            given = rows.first().map(|row| serde_json::from_str(row)).transpose()?.unwrap_or_default();
        }
        for (argument, parameter) in best.iter_mut().zip(&self.routine.parameters) {
            if let Some(value) = given.remove(&parameter.field.name) {
                *argument = value.map_or(Value::Null, Value::Fixed);
            }
        }

        let first = self.call(actor, &best, true).await?;
        // A function that finds no row in the right state may do nothing, and say nothing.
        let answers = self.routine.gives_value && self.routine.write.is_none();
        let works = |call: &Call| match &call.outcome {
            Outcome::Done(_, rows) => !call.changes.is_empty() || answers && !rows.concat().is_empty(),
            Outcome::Failed { .. } => false,
        };
        let (mut seen, mut is_done) = (vec![first.outcome.clone()], works(&first));
        let rows =
            links.iter().flat_map(|(link, rows)| own(rows).into_iter().map(move |row| (Some((link, row)), None)));
        let values = guesses
            .iter()
            .enumerate()
            .flat_map(|(at, values)| values.iter().map(move |value| (None, Some((at, value)))));
        let changes: Vec<_> =
            rows.chain(values.filter(|(_, change)| change.is_some_and(|(_, value)| *value != Value::Null))).collect();
        let most = if self.routine.is_suspect() { MAX_TRIALS } else { 0 };
        let mut tried = Vec::new();
        // A second round, since one argument may be looked at only once another is right.
        for (row, value) in changes.iter().chain(&changes).take(most) {
            let mut arguments = row.as_ref().map_or_else(|| best.clone(), |(link, row)| self.naming(&best, link, row));
            value.iter().for_each(|(at, value)| arguments[*at] = (*value).clone());
            // Each of the caller's rows may be in another state, and so get another answer.
            if arguments == best || is_done && (row.is_none() || !answers) || tried.contains(&arguments) {
                continue;
            }
            tried.push(arguments.clone());
            let call = self.call(actor, &arguments, true).await?;
            let is_further =
                !seen.contains(&call.outcome) && !call.outcome.is_refusal() && !is_wrong_state(&call.outcome);
            if !is_done && (works(&call) || is_further && (row.is_some() || !is_invalid(&call.outcome))) {
                (best, is_done) = (arguments, works(&call));
            }
            seen.push(call.outcome);
        }
        let is_past_lookup = seen.iter().any(|outcome| matches!(outcome, Outcome::Done(..)) || is_wrong_state(outcome));
        if let Some(write) = &self.routine.write
            && !is_done
            && matches!(seen[0], Outcome::Done(..))
        {
            self.verdict.untested.insert(format!("{}: no row is reached by one who {write}", self.rights.name));
        }
        // An audience may hold the grant for another's sake, and always be refused.
        if let Outcome::Failed { message, .. } = &seen[0]
            && most > 0
            && !is_past_lookup
            && !(seen[0].is_refusal() && self.routine.audiences[0] != self.rights.name)
        {
            let (audience, cause) = (&self.rights.name, message.trim_end_matches('.'));
            self.verdict.untested.insert(format!(
                "{audience}: no call succeeded: {cause}. fence.declare_arguments can give the arguments"
            ));
        }
        Ok(best)
    }
}

fn is_wrong_state(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Failed { state, .. } if state == "RF409")
}

fn is_invalid(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Failed { state, .. } if state.starts_with("22"))
}
